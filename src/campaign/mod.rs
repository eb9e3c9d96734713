//! Sweeps, explorations, grids, suites, replays and merges: each turns what was asked into results.

mod debugger;
mod files;
mod grid;
mod merge;
mod replay;
mod run;
mod seeds;
#[cfg(unix)]
mod series;
mod suite;

pub(crate) use debugger::{Debugger, run_shown};
pub(crate) use files::Checked;
pub(crate) use grid::{Base, Grid};
pub(crate) use merge::merge;
pub(crate) use replay::Replays;
pub(crate) use run::Campaign;
pub(crate) use seeds::parse_seeds;
#[cfg(unix)]
pub(crate) use series::Series;
pub(crate) use suite::{Case, Suite};
