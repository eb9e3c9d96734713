//! Shrinking: the smallest schedule that we can find which still gives the same failure.

mod bench;
mod passes;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};

use self::bench::Bench;
use super::catalogue::Configured;
use super::sweep::{SweepOptions, spawn_runner};
use super::tally::Identity;
use super::trial::Trial;
use super::watchdog::{INTERVAL, Watchdog};
use crate::sim::Pulse;
use crate::{Error, Script};

/// All that decides a run with nothing left to chance but its timing.
#[derive(Clone)]
pub(super) struct Specimen {
    pub workload: Configured,
    pub script: Script,
    pub seed: u64,
}

pub(super) struct Shrunk {
    pub specimen: Specimen,
    /// Whether the run passes without any one of its faults.
    pub is_minimal: bool,
}

enum News {
    Smaller(Box<Specimen>),
    Done { is_minimal: bool },
}

/// `specimen` must give the failure. An interrupt, or a candidate that spins, leaves the smallest so far.
pub(super) fn shrink(
    trial: &Arc<Trial>,
    identity: &Identity,
    mut specimen: Specimen,
    options: &SweepOptions,
) -> Result<Shrunk, Error> {
    let (sender, news) = mpsc::channel();
    let pulse = Arc::new(Pulse::default());
    let bench = Bench::new(
        Arc::clone(trial),
        identity.clone(),
        specimen.clone(),
        options.shrink_budget,
        Arc::clone(&pulse),
        sender,
    );
    spawn_runner(move || bench.shrink())?;
    let mut watchdog = Watchdog::new(options.watchdog);
    while !options.interrupt.load(Ordering::Relaxed) && watchdog.look(&pulse).is_none() {
        match news.recv_timeout(INTERVAL) {
            Ok(News::Smaller(smaller)) => specimen = *smaller,
            Ok(News::Done { is_minimal }) => return Ok(Shrunk { specimen, is_minimal }),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    Ok(Shrunk { specimen, is_minimal: false })
}
