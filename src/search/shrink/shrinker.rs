//! Trying candidates, within a budget that is counted in steps and so is the same on every machine.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crate::Script;
use crate::nemesis::Schedule;
use crate::random::Key;
use crate::results::{Attempt, Identity, Outcome, TracedRun};
use crate::search::SweepOptions;
use crate::sim::{Heartbeat, Record};
use crate::trial::{Configured, Keep, STACK_BYTES, Trial};

/// What it costs to set up a run, and to move one node through one tick, in steps.
const STEPS_PER_RUN: u64 = 1_000;
const STEPS_PER_TICK: u64 = 20;
/// A cheaper run does not pay for a thread.
const STEPS_OF_A_LONG_RUN: u64 = 10_000;

/// A failure with more faults than this is of little use to a reader, so it is worth a longer wait.
pub(super) const FAULTS_READABLE: usize = 20;

/// All that decides a run with nothing left to chance but its timing.
#[derive(Clone)]
pub(crate) struct Counterexample {
    pub workload: Configured,
    pub script: Script,
    pub seed: u64,
}

pub(super) enum News {
    Smaller(Box<Counterexample>),
    /// The share of the budget that is spent, in percent.
    Spent(u64),
    Done {
        is_minimal: bool,
    },
}

pub(super) struct Shrinker {
    pub original: Arc<Trial>,
    pub best: Counterexample,
    pub improvements: u64,
    pub spent: u64,
    pub budget: u64,
    /// Where the present pass must stop spending.
    pass_limit: u64,
    events_of_best: usize,
    cost_of_best: u64,
    /// The budget for a failure of few faults.
    pub usual_budget: u64,
    is_stretched: bool,
    identity: Identity,
    /// One for each thread that it may use.
    heartbeats: Vec<Arc<Heartbeat>>,
    news: Sender<News>,
}

impl Shrinker {
    pub fn new(
        original: Arc<Trial>,
        identity: Identity,
        best: Counterexample,
        options: &SweepOptions,
        heartbeats: Vec<Arc<Heartbeat>>,
        news: Sender<News>,
    ) -> Shrinker {
        let is_stretched = options.is_budget_elastic && best.script.faults.len() > FAULTS_READABLE;
        let stretch = match (is_stretched, original.is_on_kernel_model()) {
            (false, _) => 1,
            (true, true) => 75,
            (true, false) => 10,
        };
        Shrinker {
            original,
            best,
            improvements: 0,
            spent: 0,
            pass_limit: u64::MAX,
            events_of_best: 0,
            budget: options.shrink_budget.saturating_mul(stretch),
            identity,
            heartbeats,
            cost_of_best: 0,
            usual_budget: options.shrink_budget,
            is_stretched,
            news,
        }
    }

    pub fn is_spent(&self) -> bool {
        self.spent >= self.budget.min(self.pass_limit)
    }

    pub fn is_unreadable(&self) -> bool {
        self.best.script.faults.len() > FAULTS_READABLE
    }

    /// Lets a pass spend only so many parts of what is left.
    pub fn with_share(&mut self, parts: u64, whole: u64, pass: fn(&mut Shrinker)) {
        self.pass_limit = self.spent + self.budget.saturating_sub(self.spent) / whole * parts;
        pass(self);
        self.pass_limit = u64::MAX;
    }

    pub fn finish(self, is_minimal: bool) {
        let _ = self.news.send(News::Done { is_minimal });
    }

    /// The best counterexample's workload under other scripts, judged only on the failing property.
    pub fn trial(&self, counterexample: &Counterexample, scripts: Vec<Script>) -> Option<Trial> {
        let checks = std::slice::from_ref(&self.identity.property);
        Trial::new(counterexample.workload.clone(), scripts, checks, self.original.engine).ok()
    }

    /// The run, if it gives the failure.
    pub fn failing(&mut self, trial: &Trial, attempt: &Attempt, keep: Keep) -> Option<Outcome> {
        let (cost, outcome) = run(trial, attempt, keep, &self.identity, &self.heartbeats[0]);
        self.spend(cost);
        outcome
    }

    fn spend(&mut self, cost: u64) {
        let percent = |spent: u64| spent / self.budget.div_ceil(100).max(1);
        let (before, after) = (percent(self.spent), percent(self.spent + cost));
        self.spent += cost;
        if after > before && self.news.send(News::Spent(after.min(100))).is_err() {
            self.budget = 0;
        }
    }

    /// The first try that gives the failure with at most so many events, before the spending reaches
    /// `limit`. Long runs are made several at once. Those after the first that fails cost nothing, so
    /// the result is the same on any number of cores.
    pub fn first_failing<T>(
        &mut self,
        mut tries: impl Iterator<Item = (T, Arc<Trial>, Attempt)>,
        limit: u64,
        events_max: usize,
    ) -> Option<(T, Attempt, usize, u64)> {
        let width = if self.cost_of_best < STEPS_OF_A_LONG_RUN { 1 } else { self.heartbeats.len() };
        while self.spent < limit && !self.is_spent() {
            let (labels, wave): (Vec<_>, Vec<_>) = tries
                .by_ref()
                .take(width)
                .map(|(label, trial, attempt)| (label, (trial, attempt)))
                .unzip();
            let make = |place: usize| {
                run(
                    &wave[place].0,
                    &wave[place].1,
                    Keep::Verdict,
                    &self.identity,
                    &self.heartbeats[place],
                )
            };
            wave.first()?;
            let runs: Vec<_> = std::thread::scope(|scope| {
                let start = |place| {
                    std::thread::Builder::new()
                        .stack_size(STACK_BYTES)
                        .spawn_scoped(scope, move || make(place))
                };
                let others: Vec<_> = (1..wave.len()).map(|place| (place, start(place))).collect();
                let first = make(0);
                let join = |(place, thread): (
                    usize,
                    std::io::Result<std::thread::ScopedJoinHandle<_>>,
                )| {
                    thread.ok().and_then(|it| it.join().ok()).unwrap_or_else(|| make(place))
                };
                [first].into_iter().chain(others.into_iter().map(join)).collect()
            });
            for ((label, (_, attempt)), (cost, outcome)) in labels.into_iter().zip(wave).zip(runs) {
                if self.spent >= limit || self.is_spent() {
                    break;
                }
                self.spend(cost);
                if let Some(events) =
                    outcome.map(|it| it.record.events).filter(|it| *it <= events_max)
                {
                    return Some((label, attempt, events, cost));
                }
            }
        }
        None
    }

    pub fn schedule_of_best(&mut self) -> Option<Schedule> {
        Some(self.trace_of_best()?.1)
    }

    pub fn trace_of_best(&mut self) -> Option<(TracedRun, Schedule)> {
        let trial = self.trial(&self.best, vec![self.best.script.clone()])?;
        let outcome = self.failing(&trial, &Attempt::of(self.best.seed), Keep::Trace)?;
        let violation = trial.violation(&outcome, &self.identity).cloned();
        let Record { history, schedule, .. } = outcome.record;
        Some((TracedRun::new(self.best.seed, history, violation.as_ref()), schedule?))
    }

    /// Keeps `candidate` if it still fails: with its own timing or, failing that, with one of `retries` others.
    pub fn adopt(&mut self, candidate: Counterexample, retries: u64) -> bool {
        self.adopt_within(candidate, retries, usize::MAX)
    }

    /// Also demands a history a tenth shorter. An earlier healing that saves nothing would only make the
    /// faults miss once the code has changed.
    pub fn adopt_if_shorter(&mut self, script: Script, retries: u64) -> bool {
        self.adopt_within(
            Counterexample { script, ..self.best.clone() },
            retries,
            self.events_of_best - self.events_of_best.div_ceil(10),
        )
    }

    fn adopt_within(&mut self, candidate: Counterexample, retries: u64, events_max: usize) -> bool {
        self.adopt_first([candidate], retries, events_max).is_some()
    }

    /// Keeps the first of the candidates that still fails, and gives its place.
    pub fn adopt_first(
        &mut self,
        candidates: impl IntoIterator<Item = Counterexample>,
        retries: u64,
        events_max: usize,
    ) -> Option<usize> {
        // Other timings are a gamble, so they leave half the budget for the sure work.
        let retries = if self.spent < self.budget / 2 { retries } else { 0 };
        let limit = if retries > 0 { self.budget / 2 + self.cost_of_best } else { u64::MAX };
        let (checks, engine, seeds) =
            ([self.identity.property.clone()], self.original.engine, self.other_seeds());
        let tries = candidates.into_iter().enumerate().flat_map(|(place, candidate)| {
            let trial = Trial::new(
                candidate.workload.clone(),
                vec![candidate.script.clone()],
                &checks,
                engine,
            );
            let (trial, candidate) = (trial.ok().map(Arc::new), Rc::new(candidate));
            let seeds = [candidate.seed]
                .into_iter()
                .chain(seeds.clone().skip(place * retries as usize).take(retries as usize));
            seeds.filter_map(move |seed| {
                Some(((place, Rc::clone(&candidate)), trial.clone()?, Attempt::of(seed)))
            })
        });
        let ((place, candidate), attempt, events, cost) =
            self.first_failing(tries, limit, events_max)?;
        self.best = Counterexample { seed: attempt.seed, ..Rc::unwrap_or_clone(candidate) };
        (self.events_of_best, self.cost_of_best) = (events, cost);
        self.improvements += 1;
        if self.is_stretched && !self.is_unreadable() {
            (self.is_stretched, self.budget) =
                (false, self.spent + self.usual_budget.max(200 * cost));
        }
        if self.news.send(News::Smaller(Box::new(self.best.clone()))).is_err() {
            self.budget = 0;
        }
        Some(place)
    }

    pub fn adopt_script(&mut self, script: Script, retries: u64) -> bool {
        self.adopt(
            Counterexample { script, workload: self.best.workload.clone(), seed: self.best.seed },
            retries,
        )
    }

    /// Short enough to read, and to survive a JSON parser that knows only floats.
    pub fn other_seeds(&self) -> impl Iterator<Item = u64> + Clone + use<> {
        let key = Key(self.best.seed).with(self.spent);
        (0..).map(move |nth| key.with(nth).0 % 1_000_000_000)
    }
}

/// What the run has cost, and its outcome if that is the failure.
fn run(
    trial: &Trial,
    attempt: &Attempt,
    keep: Keep,
    identity: &Identity,
    heartbeat: &Arc<Heartbeat>,
) -> (u64, Option<Outcome>) {
    let Ok(outcome) = trial.attempt(attempt, keep, heartbeat) else { return (STEPS_PER_RUN, None) };
    let Record { steps, overhead, history, .. } = &outcome.record;
    let ticks = if trial.engine.ticks() { history.end.as_nanos() as u64 / 1_000_000 } else { 0 };
    let cost =
        STEPS_PER_RUN + steps + overhead + ticks * trial.roster.len() as u64 * STEPS_PER_TICK;
    (cost, trial.violation(&outcome, identity).is_some().then_some(outcome))
}
