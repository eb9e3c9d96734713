//! Running a batch of schedules on several threads, under the watchdog.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use crate::campaign::tally::{Finding, Identity};
use crate::campaign::trial::Attempt;
use crate::campaign::trial::Outcome;
use crate::campaign::watchdog::{INTERVAL, Watchdog};
use crate::campaign::{SweepOptions, Trial};
use crate::sim::Pulse;
use crate::{Error, Script};

/// As much as a main thread has.
const STACK_BYTES: usize = 8 << 20;
/// Fewer short runs than this do not pay for a thread.
const RUNS_PER_THREAD_MIN: usize = 16;

/// A schedule to try.
#[derive(Clone)]
pub(super) struct Candidate {
    pub seed: u64,
    pub placed: Script,
}

impl Candidate {
    pub fn trial(&self, base: &Trial) -> Result<Trial, Error> {
        base.with_scripts(base.scripts.iter().chain([&self.placed]).cloned().collect())
    }
}

pub(super) enum Ran {
    Ended(Box<Outcome>),
    Spun(Identity, Finding),
}

/// The runs in the batch's order, up to the first that spins.
pub(super) fn run(
    base: &Arc<Trial>,
    batch: &Arc<[Candidate]>,
    options: &SweepOptions,
) -> Result<Vec<Ran>, Error> {
    let next = Arc::new(AtomicUsize::new(0));
    let (done, finished) = mpsc::channel();
    let mut workers = Vec::new();
    for _ in 0..options.jobs.min(batch.len().div_ceil(RUNS_PER_THREAD_MIN)) {
        let (pulse, current) = (Arc::<Pulse>::default(), Arc::new(AtomicUsize::new(0)));
        workers.push((Arc::clone(&pulse), Arc::clone(&current), Watchdog::new(options.watchdog)));
        let (base, batch, next, done) = (base.clone(), batch.clone(), next.clone(), done.clone());
        let work = move || loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(candidate) = batch.get(index) else { return };
            current.store(index, Relaxed);
            let outcome =
                candidate.trial(&base).and_then(|it| it.run(candidate.seed, false, &pulse));
            let ran = outcome.map(|mut outcome| {
                outcome.record.history.events = Vec::new();
                Ran::Ended(Box::new(outcome))
            });
            if done.send((index, ran)).is_err() {
                return;
            }
        };
        // Never joined: a thread whose node spins cannot be stopped.
        thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn(work)
            .map_err(|cause| Error::Input(format!("cannot start a thread: {cause}")))?;
    }
    drop(done);
    let mut runs: Vec<Option<Ran>> = batch.iter().map(|_| None).collect();
    while runs.iter().rev().any(Option::is_none) {
        match finished.recv_timeout(INTERVAL) {
            Ok((index, ran)) if index < runs.len() => runs[index] = Some(ran?),
            Ok(_) | Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::Internal("a worker thread died".to_owned()));
            }
        }
        for (pulse, current, watchdog) in &mut workers {
            let (spinner, index) = (watchdog.look(pulse), current.load(Relaxed));
            if let Some(node) = spinner.filter(|_| index < runs.len()) {
                let (identity, finding) = watchdog.finding(
                    &base.roster.name(node),
                    batch[index].seed,
                    Attempt::of(batch[index].seed),
                );
                runs.truncate(index);
                runs.push(Some(Ran::Spun(identity, finding)));
            }
        }
    }
    Ok(runs.into_iter().flatten().collect())
}
