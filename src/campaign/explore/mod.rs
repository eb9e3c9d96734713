//! Trying every placement of a few faults, instead of sampling.
//!
//! The search is breadth-first, so the first schedule to show a failure has the fewest faults. Each
//! schedule's own run says where a further fault can go.

mod pool;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use self::pool::{Candidate, Ran};
use super::investigate::{Story, investigate};
use super::search::Strategy;
use super::summary::{Counts, Rule};
use super::sweep::Swept;
use super::tally::{Finding, Identity, Tally};
use super::trial::{Attempt, Keep};
use super::{Results, Scope, Summary, SweepOptions, Trial};
use crate::nemesis::{Bound, Repertoire};
use crate::wording::counted;
use crate::{Error, Script};

/// The name of the script that holds the placed faults.
const SCRIPT: &str = "exploration";
const BATCH: usize = 512;

/// How far an exploration got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub depth: usize,
    /// Every schedule of up to this many faults was tried.
    pub depth_completed: usize,
    /// Those that gave a run of their own, the ones with no fault included.
    pub schedules: u64,
    /// Placements that gave the same run as another, and were taken no further.
    pub equivalent: u64,
    pub left_out: Vec<String>,
}

pub(crate) struct Exploration {
    /// Its scripts act in every run, beside the placed faults.
    pub trial: Arc<Trial>,
    pub seeds: Range<u64>,
    pub bound: Bound,
    pub is_strict: bool,
    pub options: SweepOptions,
}

struct Search<'a> {
    plan: &'a Exploration,
    repertoire: Repertoire,
    started: Instant,
    tally: Tally,
    coverage: Coverage,
    seen: FxHashSet<(u64, u64)>,
    effects: BTreeMap<&'static str, Counts>,
    /// Each distinct failure, with the first schedule that showed it.
    failures: Vec<(Identity, Finding, Candidate)>,
    sample: Option<Candidate>,
    next_level: Vec<Candidate>,
    /// Why the search ended early.
    halt: Option<String>,
}

impl Exploration {
    /// Explores, and writes a file for each distinct failure into `out`'s `failures` folder.
    pub fn run(&self, out: &Path, progress: &mut dyn FnMut(u64)) -> Result<Results, Error> {
        let mut search = Search {
            plan: self,
            repertoire: self
                .bound
                .bind(&self.trial.roster)
                .map_err(Error::Input)?
                .with_lies(&self.trial.lies),
            started: Instant::now(),
            tally: Tally::new(&self.trial),
            coverage: Coverage { depth: self.bound.depth, ..Coverage::default() },
            seen: FxHashSet::default(),
            effects: BTreeMap::new(),
            failures: Vec::new(),
            sample: None,
            next_level: Vec::new(),
            halt: None,
        };
        let placed = Script { name: SCRIPT.to_owned(), ..Script::default() };
        let roots = self.seeds.clone().map(|seed| Candidate { seed, placed: placed.clone() });
        search.try_all(roots, progress)?;
        while search.halt.is_none() && search.coverage.depth_completed < self.bound.depth {
            let level = std::mem::take(&mut search.next_level);
            for parent in &level {
                if search.halt.is_none() {
                    search.try_all(search.children(parent)?, progress)?;
                }
            }
            if level.is_empty() {
                search.coverage.depth_completed = self.bound.depth;
            } else if search.halt.is_none() && !search.repertoire.has_lies() {
                search.coverage.depth_completed += 1;
            }
        }
        search.results(out)
    }
}

impl Search<'_> {
    fn children(
        &self,
        parent: &Candidate,
    ) -> Result<impl Iterator<Item = Candidate> + use<>, Error> {
        let run = parent.trial(&self.plan.trial)?.run_traced(parent.seed)?.record.schedule;
        let faults = self.repertoire.after(&parent.placed, &run.unwrap_or_default());
        let (parent, depth) = (parent.clone(), self.plan.bound.depth);
        Ok(faults.into_iter().filter_map(move |fault| {
            let mut child = parent.clone();
            child.placed.faults.push(fault);
            (child.placed.depth() <= depth).then_some(child)
        }))
    }

    fn try_all(
        &mut self,
        mut candidates: impl Iterator<Item = Candidate>,
        progress: &mut dyn FnMut(u64),
    ) -> Result<(), Error> {
        while self.halt.is_none() {
            let batch: Arc<[Candidate]> = candidates.by_ref().take(BATCH).collect();
            if batch.is_empty() {
                break;
            }
            let runs = pool::run(&self.plan.trial, &batch, &self.plan.options)?;
            for (candidate, ran) in batch.iter().zip(runs) {
                self.halt = self.halt.take().or_else(|| self.reason_to_halt());
                if self.halt.is_none() {
                    self.add(candidate, ran);
                }
            }
            progress(self.coverage.schedules);
        }
        Ok(())
    }

    fn reason_to_halt(&self) -> Option<String> {
        let Exploration { options, bound, .. } = self.plan;
        if options.interrupt.load(Relaxed) {
            Some("was interrupted".to_owned())
        } else if options.time_budget.is_some_and(|budget| self.started.elapsed() >= budget) {
            Some("ran out of its time budget".to_owned())
        } else if options.fail_fast && !self.failures.is_empty() {
            Some("stopped at its first failure".to_owned())
        } else if self.tally.runs_over_limit > 0 {
            Some("met a run that reached the event limit".to_owned())
        } else if self.coverage.schedules + self.coverage.equivalent >= bound.limit {
            Some(format!("reached its limit of {}", counted(bound.limit, "placement")))
        } else {
            None
        }
    }

    fn add(&mut self, candidate: &Candidate, ran: Ran) {
        let outcome = match ran {
            Ran::Ended(outcome) => *outcome,
            Ran::Spun(identity, finding) => {
                self.tally.find(identity.clone(), finding.clone());
                self.failures.push((identity, finding, candidate.clone()));
                self.halt = Some("met a node that spins".to_owned());
                return;
            }
        };
        if !self.seen.insert((candidate.seed, outcome.record.digest)) {
            self.coverage.equivalent += 1;
            return;
        }
        self.coverage.schedules += 1;
        let placed = &candidate.placed.faults;
        for (fault, effects) in placed.iter().rev().zip(outcome.record.effects.iter().rev()) {
            let counts = self.effects.entry(fault.kind.name()).or_default();
            counts.injected += effects.injected;
            counts.effective += effects.effective;
        }
        if !outcome.record.history.stop.is_early() {
            self.sample.get_or_insert_with(|| candidate.clone());
            // A liar's further lies add no depth.
            if placed.len() < self.plan.bound.depth || self.repertoire.has_lies() {
                self.next_level.push(candidate.clone());
            }
        }
        self.tally.add(&self.plan.trial, candidate.seed, &Attempt::of(candidate.seed), outcome);
        for (identity, finding) in &self.tally.findings {
            if !self.failures.iter().any(|(known, ..)| known == identity) {
                self.failures.push((identity.clone(), finding.clone(), candidate.clone()));
            }
        }
    }

    fn results(self, out: &Path) -> Result<Results, Error> {
        let Search { plan, mut coverage, repertoire, .. } = self;
        // Shallower schedules were all tried first, so there is nothing to shrink.
        let unshrunk = SweepOptions { shrink_budget: 0, ..SweepOptions::default() };
        let swept =
            Swept { tally: self.tally, strategy: Strategy::default(), is_interrupted: false };
        let mut summary = Summary::new(&plan.trial, plan.seeds.clone(), &swept);
        let mut stories = Vec::new();
        for (identity, finding, candidate) in &self.failures {
            let case = investigate(
                &Arc::new(candidate.trial(&plan.trial)?),
                identity,
                finding,
                &unshrunk,
            )?;
            let runs = swept.tally.findings[identity].runs;
            summary.add_failure(&case.file, runs, &case.file.save(&out.join("failures"))?);
            let failure = Some(summary.failures.len() - 1);
            stories.extend(case.story.map(|story| Story { failure, ..story }));
        }
        if let Some(sample) = self.sample.filter(|_| stories.is_empty()) {
            stories.push(Story::of_attempt(
                &sample.trial(&plan.trial)?,
                sample.seed,
                &Attempt::of(sample.seed),
                Keep::Glimpse,
            )?);
        }
        summary.nemeses.push(SCRIPT.to_owned());
        summary.rules.extend(repertoire.kinds.iter().map(|kind| Rule {
            script: SCRIPT.to_owned(),
            kind: kind.name().to_owned(),
            fault: format!("a {} at each place", kind.name()),
            counts: self.effects.get(kind.name()).copied().unwrap_or_default(),
        }));
        summary.doubts.extend(self.halt.map(|why| {
            let (schedules, depth) =
                (counted(coverage.schedules, "schedule"), coverage.depth_completed);
            format!("the exploration {why} after {schedules}; it is complete to depth {depth}")
        }));
        coverage.left_out = vec![
            format!("more than {} in a run", counted(coverage.depth_completed, "fault")),
            format!(
                "timings other than those of {}",
                counted(plan.seeds.end - plan.seeds.start, "seed")
            ),
        ];
        coverage.left_out.extend(repertoire.left_out());
        summary.exploration = Some(coverage);
        summary.judge(Scope::Whole, plan.is_strict);
        Ok(Results { summary, stories })
    }
}
