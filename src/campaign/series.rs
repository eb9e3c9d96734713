//! Seeds run one after another, for runs that cost too much to repeat merely for their story.

use std::path::Path;
use std::sync::Arc;

use super::failure::FailureFile;
use super::investigate::{Case, Story, investigate};
use super::summary::{Scope, Summary};
use super::sweep::{SweepOptions, Swept};
use super::tally::Tally;
use super::trial::{Attempt, Trial};
use super::{Results, Strategy};
use crate::Error;
use crate::check::Verdict;
use crate::history::History;

pub(crate) struct Series {
    trial: Arc<Trial>,
    first_seed: u64,
    tally: Tally,
    /// The latest run.
    pub history: History,
    pub steps: u64,
    verdicts: Vec<Verdict>,
}

impl Series {
    pub fn new(trial: Arc<Trial>, first_seed: u64) -> Series {
        let (tally, history) = (Tally::new(&trial), History::default());
        Series { trial, first_seed, tally, history, steps: 0, verdicts: Vec::new() }
    }

    pub fn runs(&self) -> u64 {
        self.tally.runs
    }

    /// Runs the next seed, with a trace.
    pub fn advance(&mut self) -> Result<(), Error> {
        let seed = self.first_seed + self.runs();
        self.history = History::default();
        let mut outcome = self.trial.run_traced(seed)?;
        let events = std::mem::take(&mut outcome.record.history.events);
        self.history = History { events, ..outcome.record.history.clone() };
        (self.steps, self.verdicts) = (outcome.record.steps, outcome.verdicts.clone());
        self.tally.add(&self.trial, seed, &Attempt::of(seed), outcome);
        Ok(())
    }

    /// The latest run's, by property.
    pub fn verdicts(&self) -> Vec<(&str, &Verdict)> {
        self.trial.properties.iter().map(String::as_str).zip(&self.verdicts).collect()
    }

    pub fn has_failed(&self) -> bool {
        !self.tally.findings.is_empty()
    }

    /// The results, of which only the latest run may have failed. With `reruns`, each failure is
    /// repeated and shrunk. `amend` may add doubts and notes before the verdict is given.
    pub fn conclude(
        self,
        reruns: Option<&SweepOptions>,
        out: &Path,
        amend: impl FnOnce(&mut Summary),
    ) -> Result<Results, Error> {
        let Series { trial, first_seed, tally, mut history, verdicts, .. } = self;
        let seeds = first_seed..first_seed + tally.runs;
        let seed = seeds.end.saturating_sub(1);
        let swept = Swept { tally, strategy: Strategy::default(), is_interrupted: false };
        let mut summary = Summary::new(&trial, seeds, &swept);
        let mut stories = Vec::new();
        for (identity, finding) in swept.tally.findings_by_seed() {
            let (property, kind) = (&identity.property, &identity.kind);
            let case = match reruns {
                Some(options) => investigate(&trial, identity, finding, options)?,
                None => {
                    let mut judged = trial.properties.iter().zip(&verdicts);
                    let story = judged.find_map(|(name, verdict)| match verdict {
                        Verdict::Violated(violation) if name == property => Some(Story {
                            seed,
                            failure: None,
                            history: history.clone(),
                            witness: violation.witness.clone(),
                            evidence: violation.evidence.clone(),
                        }),
                        _ => None,
                    });
                    let file = FailureFile::new(&trial, seed, property, kind, &finding.explanation);
                    Case { file, story }
                }
            };
            if !summary.has_failure(&case.file) {
                summary.add_failure(&case.file, 1, &case.file.save(&out.join("failures"))?);
                let failure = Some(summary.failures.len() - 1);
                stories.extend(case.story.map(|story| Story { failure, ..story }));
            }
        }
        if summary.failures.is_empty() {
            let history = std::mem::take(&mut history);
            stories.push(Story {
                seed,
                failure: None,
                history,
                witness: Vec::new(),
                evidence: None,
            });
        }
        amend(&mut summary);
        summary.judge(Scope::Part, false);
        Ok(Results { summary, stories })
    }
}
