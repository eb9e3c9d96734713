//! Engines: running tasks and moving time. Faults and histories are the simulator's, and the same on all.

mod abilities;
mod native;
mod turmoil;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::sim::{Record, RunOptions, Setup};

/// What runs the nodes' tasks. A seed repeats only on the engine that it came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Engine {
    /// An event queue with nanosecond time; the fastest.
    #[default]
    Native,
    /// A paused tokio runtime for each node, in ticks of 1 ms.
    Turmoil,
}

impl Engine {
    pub(crate) fn run(self, setup: Setup, options: RunOptions) -> Result<Record, Error> {
        match self {
            Engine::Native => Ok(native::run(setup, options)),
            Engine::Turmoil => turmoil::run(setup, options),
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
