//! Many runs: sweeps over seeds, their summary, and failure files.

mod catalogue;
mod determinism;
mod explore;
mod failure;
mod grid;
mod investigate;
mod measurement;
mod merge;
mod outside;
mod parameters;
mod replay;
mod search;
mod seeds;
#[cfg(unix)]
mod series;
mod shard;
mod shrink;
mod suite;
mod summary;
mod sweep;
mod tally;
mod trial;
mod watchdog;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub use catalogue::Catalogue;
pub(crate) use catalogue::Configured;
pub(crate) use determinism::Reruns;
pub(crate) use explore::Exploration;
pub(crate) use failure::FailureFile;
pub(crate) use grid::{Axis, Base, Grid, Point, Study};
pub(crate) use investigate::Story;
pub(crate) use measurement::Measurement;
pub(crate) use merge::merge;
pub(crate) use outside::Checked;
pub(crate) use replay::replay;
pub use search::Strategy;
pub(crate) use seeds::parse_seeds;
#[cfg(unix)]
pub(crate) use series::Series;
pub(crate) use shard::Shard;
pub(crate) use suite::{Case, CaseResult};
pub(crate) use summary::{Conclusion, Failure, Scope, Summary};
pub(crate) use sweep::SweepOptions;
pub(crate) use trial::Trial;

use crate::Error;

/// A trial over a range of seeds.
pub(crate) struct Campaign {
    pub trial: Arc<Trial>,
    pub seeds: Range<u64>,
    pub scope: Scope,
    pub is_strict: bool,
    pub sweep: SweepOptions,
}

/// All that reports are made from.
pub(crate) struct Results {
    pub summary: Summary,
    /// One for each failure that could be traced, or else one sample run.
    pub stories: Vec<Story>,
}

impl Results {
    /// Adds the replay of another failure file.
    pub fn append(&mut self, other: Results) {
        let known = self.summary.failures.len();
        let failing = other
            .stories
            .into_iter()
            .filter_map(|story| Some(Story { failure: Some(known + story.failure?), ..story }));
        self.stories.extend(failing);
        self.summary.append(other.summary);
    }
}

impl Campaign {
    /// Sweeps the seeds, and writes a file for each distinct failure into `out`'s `failures` folder.
    pub fn run(&self, out: &Path, progress: &mut dyn FnMut(u64)) -> Result<Results, Error> {
        let swept = sweep::sweep(&self.trial, self.seeds.clone(), &self.sweep, progress)?;
        let mut summary = Summary::new(&self.trial, self.seeds.clone(), &swept);
        self.sweep.reruns.account(&self.trial, &mut summary);
        let mut stories = Vec::new();
        for (identity, finding) in swept.tally.findings_by_seed() {
            let case = investigate::investigate(&self.trial, identity, finding, &self.sweep)?;
            if summary.has_failure(&case.file) {
                continue;
            }
            summary.add_failure(&case.file, finding.runs, &case.file.save(&out.join("failures"))?);
            stories.extend(
                case.story
                    .map(|story| Story { failure: Some(summary.failures.len() - 1), ..story }),
            );
        }
        if let Some((seed, attempt)) = swept.tally.sample().filter(|_| summary.failures.is_empty())
        {
            // Whoever asks for one seed wants to read all of it.
            let is_replay = self.scope == Scope::Part && summary.runs == 1;
            let keep = if is_replay { trial::Keep::Trace } else { trial::Keep::Glimpse };
            stories.push(Story::of_attempt(&self.trial, seed, attempt, keep)?);
        }
        summary.judge(self.scope, self.is_strict);
        Ok(Results { summary, stories })
    }
}
