//! Running a range of seeds on several threads.
//!
//! Threads take blocks of seeds, and blocks are merged in order. So a sweep that stops early has still
//! covered an unbroken first part of its seeds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::determinism::Reruns;
use super::search::{Searcher, Strategy};
use super::tally::Tally;
use super::trial::{Attempt, Keep, Trial};
use super::watchdog::{INTERVAL, Watchdog};
use crate::Error;
use crate::sim::Pulse;

const BLOCK_SEEDS_MAX: u64 = 16;
/// As much as a main thread has, since node code is written and debugged on one.
const STACK_BYTES: usize = 8 << 20;
/// How long an interrupted sweep waits for the runs under way.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct SweepOptions {
    pub jobs: usize,
    pub strategy: Strategy,
    /// How many steps may go into shrinking each distinct failure. Zero turns it off.
    pub shrink_budget: u64,
    pub fail_fast: bool,
    pub reruns: Reruns,
    pub time_budget: Option<Duration>,
    /// How long node code may run, in real time, without awaiting.
    pub watchdog: Duration,
    pub interrupt: Arc<AtomicBool>,
}

impl Default for SweepOptions {
    fn default() -> SweepOptions {
        SweepOptions {
            jobs: thread::available_parallelism().map_or(1, std::num::NonZero::get),
            strategy: Strategy::default(),
            shrink_budget: 20_000_000,
            fail_fast: false,
            reruns: Reruns::default(),
            time_budget: None,
            watchdog: Duration::from_secs(10),
            interrupt: Arc::default(),
        }
    }
}

pub(super) struct Swept {
    pub tally: Tally,
    pub strategy: Strategy,
    pub is_interrupted: bool,
}

struct Block {
    index: u64,
    tally: Tally,
    /// The seed that is being run, and what it stands for.
    running: Option<(u64, Attempt)>,
    /// Whether the sweep ends with this block, which may then lack its last seeds.
    is_last: bool,
}

struct Work {
    trial: Arc<Trial>,
    seeds: Range<u64>,
    strategy: Strategy,
    fail_fast: bool,
    reruns: Reruns,
    next_block: AtomicU64,
    /// Blocks from this one on are not wanted.
    end_block: AtomicU64,
}

#[derive(Default)]
struct Worker {
    pulse: Arc<Pulse>,
    /// Shared, so that the runs before a spinning one are not lost with its thread.
    block: Mutex<Option<Block>>,
}

impl Worker {
    fn block(&self) -> MutexGuard<'_, Option<Block>> {
        self.block.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self, work: &Work, done: &Sender<Result<Block, Error>>) {
        loop {
            let index = work.next_block.fetch_add(1, Relaxed);
            if index >= work.end_block.load(Relaxed) {
                return;
            }
            *self.block() = Some(Block {
                index,
                running: None,
                tally: Tally::new(&work.trial),
                is_last: false,
            });
            let outcome = self.run_block(work, index);
            let Some(mut block) = self.block().take() else { return };
            block.is_last = outcome.as_ref().is_ok_and(|is_last| *is_last);
            if block.is_last {
                work.end_block.fetch_min(index, Relaxed);
            }
            if done.send(outcome.map(|_| block)).is_err() {
                return;
            }
        }
    }

    /// Whether the sweep must end here.
    fn run_block(&self, work: &Work, index: u64) -> Result<bool, Error> {
        let mut searcher = Searcher::new(work.strategy, work.trial.plan.window_nanos);
        let keep = if work.strategy == Strategy::Guided { Keep::Coverage } else { Keep::Facts };
        for seed in work.block(index) {
            if index >= work.end_block.load(Relaxed) {
                return Ok(true);
            }
            let attempt = searcher.attempt(seed);
            if let Some(block) = &mut *self.block() {
                block.running = Some((seed, attempt.clone()));
            }
            let outcome = work.trial.attempt(&attempt, keep, &self.pulse)?;
            searcher.learn(&attempt, &outcome.record.features);
            // Seeds before the range only bring the search to where it would be.
            if seed < work.seeds.start {
                continue;
            }
            let leak = work.reruns.verify(&work.trial, seed, &attempt, &outcome, &self.pulse)?;
            let mut block = self.block();
            let Some(Block { tally, .. }) = &mut *block else { return Ok(true) };
            tally.add(&work.trial, seed, &attempt, outcome);
            leak.into_iter().for_each(|(identity, finding)| tally.find(identity, finding));
            if (index == 0 && is_hopeless(tally)) || (work.fail_fast && !tally.findings.is_empty())
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives up on the thread if it spins, and ends the sweep at its seed.
    fn abandon_if_spinning(&self, watchdog: &mut Watchdog, work: &Work) -> Option<Block> {
        let node = watchdog.look(&self.pulse)?;
        let mut block = self.block().take()?;
        let (seed, attempt) = block.running.take()?;
        let (identity, finding) =
            watchdog.finding(&Pulse::name(node, &work.trial.roster), seed, attempt);
        block.tally.find(identity, finding);
        block.tally.runs += 1;
        work.end_block.fetch_min(block.index, Relaxed);
        Some(Block { is_last: true, ..block })
    }
}

impl Work {
    /// A few seeds are often long runs, so each gets a thread. As a power of two, a block either holds
    /// the first four runs or ends with them.
    fn block_seeds(&self) -> u64 {
        let share = (self.seeds.end - self.seeds.start) / 64;
        self.strategy.memory().max(1 << share.clamp(1, BLOCK_SEEDS_MAX).ilog2())
    }

    fn origin(&self) -> u64 {
        self.seeds.start - self.seeds.start % self.strategy.memory()
    }

    fn blocks(&self) -> u64 {
        if self.seeds.is_empty() {
            0
        } else {
            (self.seeds.end - self.origin()).div_ceil(self.block_seeds())
        }
    }

    fn block(&self, index: u64) -> Range<u64> {
        let first = self.origin() + index * self.block_seeds();
        first..first.saturating_add(self.block_seeds()).min(self.seeds.end)
    }
}

/// If the first few runs all flood, the rest would only take long to say the same.
fn is_hopeless(first_runs: &Tally) -> bool {
    first_runs.runs == 4 && first_runs.runs_over_limit == 4
}

/// Starts a thread that runs node code. It is never joined, since one whose node spins cannot be stopped.
pub(super) fn spawn_runner(work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let thread = thread::Builder::new().stack_size(STACK_BYTES).spawn(work);
    thread.map(drop).map_err(|cause| Error::Input(format!("cannot start another thread: {cause}")))
}

pub(super) fn sweep(
    trial: &Arc<Trial>,
    seeds: Range<u64>,
    options: &SweepOptions,
    progress: &mut dyn FnMut(u64),
) -> Result<Swept, Error> {
    options.reruns.admit(trial)?;
    let (trial, fail_fast) = (Arc::clone(trial), options.fail_fast);
    let work = Arc::new(Work {
        trial,
        seeds,
        strategy: options.strategy,
        reruns: options.reruns,
        fail_fast,
        next_block: 0.into(),
        end_block: 0.into(),
    });
    let blocks = work.blocks();
    work.end_block.store(blocks, Relaxed);
    let (done, finished) = mpsc::channel();
    let mut workers = Vec::new();
    for _ in 0..blocks.min(options.jobs as u64) {
        let worker = Arc::new(Worker::default());
        workers.push((Arc::clone(&worker), Watchdog::new(options.watchdog)));
        let (work, done) = (Arc::clone(&work), done.clone());
        spawn_runner(move || worker.work(&work, &done))?;
    }
    drop(done);

    let started = Instant::now();
    let mut swept =
        Swept { strategy: options.strategy, tally: Tally::new(&work.trial), is_interrupted: false };
    let mut interrupted_at: Option<Instant> = None;
    let mut waiting = BTreeMap::new();
    let mut merged = 0;
    let outcome = 'merging: loop {
        while let Some(Block { tally, is_last, .. }) = waiting.remove(&merged) {
            swept.tally.merge(tally);
            merged += 1;
            progress(swept.tally.runs);
            if is_last || is_hopeless(&swept.tally) {
                break 'merging Ok(());
            }
        }
        if merged == blocks || interrupted_at.is_some_and(|at| at.elapsed() > GRACE) {
            break Ok(());
        }
        if options.interrupt.load(Relaxed) {
            interrupted_at.get_or_insert_with(Instant::now);
        }
        if interrupted_at.is_some()
            || options.time_budget.is_some_and(|budget| started.elapsed() >= budget)
        {
            work.end_block.store(0, Relaxed);
        }
        let received = finished.try_recv().or_else(|_| {
            // Blocks gather meanwhile. Waking this thread for each would slow short runs by a twentieth.
            thread::sleep((started.elapsed() / 100).min(INTERVAL / 10));
            finished.recv_timeout(INTERVAL)
        });
        match received {
            Ok(Ok(block)) => _ = waiting.insert(block.index, block),
            Ok(Err(error)) => break Err(error),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) if work.end_block.load(Relaxed) < blocks => {
                break Ok(());
            }
            Err(RecvTimeoutError::Disconnected) => {
                break Err(Error::Internal("a worker thread died".to_owned()));
            }
        }
        for (worker, watchdog) in &mut workers {
            waiting.extend(
                worker.abandon_if_spinning(watchdog, &work).map(|block| (block.index, block)),
            );
        }
    };
    work.end_block.store(0, Relaxed);
    swept.is_interrupted = interrupted_at.is_some();
    outcome.map(|()| swept)
}
