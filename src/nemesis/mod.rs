//! Nemesis scripts, and the concrete schedule that a seed draws from them.
//!
//! A [`Script`] is bound to a workload's nodes once, as a `Plan`. In each run a `Director` follows the
//! plan and tells the simulator what to inject. What it injected is itself a script with nothing left to
//! chance, which is what a failure file stores.

mod aiming;
mod amount;
mod anchors;
mod blackouts;
mod builtin;
mod census;
mod director;
mod fault;
mod keyword;
mod lies;
mod patterns;
mod placement;
mod plan;
mod retimed;
mod schedule;
mod script;
mod select;
mod shorthand;
mod simpler;
mod swarm;
mod wording;

pub(crate) use blackouts::Losses;
pub(crate) use director::{Director, Fate, Point, Sending};
pub(crate) use fault::Fault;
#[cfg(linux_engine)]
pub(crate) use keyword::NAMES;
pub(crate) use keyword::{DiskMode, Kind, Step, Unsynced};
pub(crate) use lies::{Lie, SILENCE, Saying, TRUTH};
pub(crate) use patterns::Matched;
pub(crate) use placement::{Bound, Repertoire, one_or_more};
pub(crate) use plan::{Plan, Stage};
pub(crate) use schedule::{Between, Duration, Effect, Effects, Injection, Schedule};
pub use script::Script;

pub(crate) use census::Pool;
pub(crate) use swarm::{Mode, Variation};
#[cfg(linux_engine)]
pub(crate) use {census::Census, director::Successor};
