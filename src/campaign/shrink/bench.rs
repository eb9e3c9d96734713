//! Trying candidates, within a budget that is counted in steps and so is the same on every machine.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::{News, Specimen};
use crate::campaign::tally::Identity;
use crate::campaign::trial::{Attempt, Keep, Outcome, Trial};
use crate::nemesis::Schedule;
use crate::random::Key;
use crate::sim::Pulse;
use crate::{Engine, Script};

/// What it costs to set up a run, and to move one node through one tick, in steps.
const STEPS_PER_RUN: u64 = 1_000;
const STEPS_PER_TICK: u64 = 20;

pub(super) struct Bench {
    pub original: Arc<Trial>,
    pub best: Specimen,
    pub improvements: u64,
    pub spent: u64,
    pub budget: u64,
    events_of_best: usize,
    identity: Identity,
    pulse: Arc<Pulse>,
    news: Sender<News>,
}

impl Bench {
    pub fn new(
        original: Arc<Trial>,
        identity: Identity,
        best: Specimen,
        budget: u64,
        pulse: Arc<Pulse>,
        news: Sender<News>,
    ) -> Bench {
        Bench {
            original,
            best,
            improvements: 0,
            spent: 0,
            events_of_best: 0,
            budget,
            identity,
            pulse,
            news,
        }
    }

    pub fn is_spent(&self) -> bool {
        self.spent >= self.budget
    }

    pub fn finish(self, is_minimal: bool) {
        let _ = self.news.send(News::Done { is_minimal });
    }

    /// The best specimen's workload under other scripts, judged only on the failing property.
    pub fn trial(&self, specimen: &Specimen, scripts: Vec<Script>) -> Option<Trial> {
        let checks = std::slice::from_ref(&self.identity.property);
        Trial::new(specimen.workload.clone(), scripts, checks, self.original.engine).ok()
    }

    /// The run, if it gives the failure.
    pub fn failing(&mut self, trial: &Trial, attempt: &Attempt, keep: Keep) -> Option<Outcome> {
        self.spent += STEPS_PER_RUN;
        let outcome = trial.attempt(attempt, keep, &self.pulse).ok()?;
        let ticks = if trial.engine == Engine::Native {
            0
        } else {
            outcome.record.history.end.as_nanos() as u64 / 1_000_000
        };
        self.spent += outcome.record.steps + ticks * trial.roster.len() as u64 * STEPS_PER_TICK;
        outcome.violation(trial, &self.identity).is_some().then_some(outcome)
    }

    pub fn schedule_of_best(&mut self) -> Option<Schedule> {
        let trial = self.trial(&self.best, vec![self.best.script.clone()])?;
        self.failing(&trial, &Attempt::of(self.best.seed), Keep::Trace)?.record.schedule
    }

    /// Keeps `candidate` if it still fails: with its own timing or, failing that, with one of `retries` others.
    pub fn adopt(&mut self, candidate: Specimen, retries: u64) -> bool {
        self.adopt_within(candidate, retries, usize::MAX)
    }

    /// Also demands a history a tenth shorter. An earlier healing that saves nothing would only make the
    /// faults miss once the code has changed.
    pub fn adopt_if_shorter(&mut self, script: Script, retries: u64) -> bool {
        self.adopt_within(
            Specimen { script, ..self.best.clone() },
            retries,
            self.events_of_best - self.events_of_best.div_ceil(10),
        )
    }

    fn adopt_within(&mut self, mut candidate: Specimen, retries: u64, events_max: usize) -> bool {
        let trial = self.trial(&candidate, vec![candidate.script.clone()]);
        let Some(trial) = trial else { return false };
        // Other timings are a gamble, so they leave half the budget for the sure work.
        let retries = if self.spent < self.budget / 2 { retries } else { 0 };
        for retry in 0..=retries {
            if self.is_spent() {
                break;
            }
            if retry > 0 {
                candidate.seed = self.another_seed();
            }
            let outcome = self.failing(&trial, &Attempt::of(candidate.seed), Keep::Facts);
            if let Some(events) = outcome
                .map(|it| it.record.history.events.len())
                .filter(|events| *events <= events_max)
            {
                self.events_of_best = events;
                self.improvements += 1;
                if self.news.send(News::Smaller(Box::new(candidate.clone()))).is_err() {
                    self.budget = 0;
                }
                self.best = candidate;
                return true;
            }
        }
        false
    }

    pub fn adopt_script(&mut self, script: Script, retries: u64) -> bool {
        self.adopt(
            Specimen { script, workload: self.best.workload.clone(), seed: self.best.seed },
            retries,
        )
    }

    /// Short enough to read, and to survive a JSON parser that knows only floats.
    pub fn another_seed(&self) -> u64 {
        Key(self.best.seed).with(self.spent).0 % 1_000_000_000
    }
}
