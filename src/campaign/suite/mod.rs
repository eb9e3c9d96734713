//! Suites: claims as cases, each with a way to test it and what should come of that.

mod expectation;
mod file;
mod metric;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use file::Case;
use serde::Serialize;
use serde_json::Value;

use super::parse_seeds;
use super::{Axis, Base, Campaign, Exploration, Grid, Results, Scope, SweepOptions, Trial};
use crate::analysis::Analysis;
use crate::files::slug;
use crate::{Catalogue, Error, Script};

const FORMAT: u64 = 1;
const SEEDS_DEFAULT: u64 = 100;
/// The name of the script made of a case's own faults.
const INLINE: &str = "the case's faults";

/// What became of one case.
#[derive(Serialize)]
pub(crate) struct CaseResult {
    pub format: u64,
    pub id: String,
    pub name: String,
    pub met: bool,
    pub claim: String,
    pub tags: Vec<String>,
    pub file: String,
    pub line: usize,
    pub expected: String,
    pub observed: String,
    /// Why it is not met.
    pub shortfalls: Vec<String>,
    /// Of the run or the analysis; null after a refusal.
    pub summary: Value,
    /// For a case that ran a workload: where its files go, below the suite's, and its stories.
    #[serde(skip)]
    pub run: Option<(PathBuf, Results)>,
}

/// A case whose names have all been resolved.
pub(crate) struct Prepared<'a> {
    case: &'a Case,
    job: Job,
}

enum Job {
    Run(Arc<Trial>, Range<u64>),
    Analyze(Box<Analysis>),
    Vary(Grid, Range<u64>),
    Refused(String),
}

impl Case {
    /// Finds the mistakes that can be found before anything runs.
    pub fn prepare(&self, catalogue: &Catalogue) -> Result<Prepared<'_>, Error> {
        let job = match (&self.workload, &self.analyze) {
            (Some(workload), None) => self.run_job(catalogue, workload),
            (None, Some(words)) => self.analysis_job(words),
            _ => Err(Error::Input("it needs either a `workload` or `analyze`".to_owned())),
        };
        Ok(Prepared { case: self, job: job.map_err(|cause| self.mistake(cause))? })
    }

    fn analysis_job(&self, words: &str) -> Result<Job, Error> {
        let has_lists =
            !(self.nemesis.is_empty() && self.fault.is_empty() && self.check.is_empty());
        let has_options = self.engine.is_some() || self.seeds.is_some() || self.explore.is_some();
        if has_lists || has_options || !self.set.is_empty() || !self.vary.is_empty() {
            return Err(Error::Input("an analysis takes all its options in `analyze`".to_owned()));
        }
        Analysis::from_words(words).map(|analysis| Job::Analyze(Box::new(analysis)))
    }

    fn run_job(&self, catalogue: &Catalogue, workload: &str) -> Result<Job, Error> {
        let workload = catalogue.find(workload)?;
        let load = |name: &String| match Script::built_in(name) {
            Some(script) => Ok(script),
            None if Path::new(name).extension().is_none() => Script::load(name),
            None => Script::load(self.folder().join(name)),
        };
        let mut scripts = self.nemesis.iter().map(load).collect::<Result<Vec<_>, _>>()?;
        if !self.fault.is_empty() {
            let faults = self.fault.clone();
            scripts.push(Script { name: INLINE.to_owned(), faults, ..Script::default() });
        }
        let seeds = match &self.seeds {
            None => Ok(0..if self.explore.is_some() { 1 } else { SEEDS_DEFAULT }),
            Some(Value::String(text)) => parse_seeds(text),
            Some(count) => parse_seeds(&count.to_string()),
        };
        let seeds = seeds.map_err(|cause| Error::Input(format!("`seeds`: {cause}")))?;
        if !self.vary.is_empty() {
            let settings = self.set.clone().into_iter().collect();
            let (checks, engine) = (&self.check, self.engine);
            let base = Base { workload, settings, scripts, checks, engine, load: &load };
            return self.grid(&base).map(|grid| Job::Vary(grid, seeds));
        }
        let trial = workload.with(&self.set).and_then(|workload| {
            let engine = workload.engine_or_default(self.engine)?;
            Trial::new(workload, scripts, &self.check, engine)
        });
        let trial = match trial {
            Err(Error::Input(text)) if self.expect.refused.is_some() => {
                return Ok(Job::Refused(text));
            }
            other => other?,
        };
        self.expect.fits(&trial.properties).map_err(Error::Input)?;
        if let Some(bound) = &self.explore {
            bound.bind(&trial.roster).map_err(Error::Input)?;
        }
        Ok(Job::Run(Arc::new(trial), seeds))
    }

    fn grid(&self, base: &Base) -> Result<Grid, Error> {
        if self.explore.is_some() || self.expect.refused.is_some() {
            return Err(Error::Input(
                "`vary` goes with neither `explore` nor `refused`".to_owned(),
            ));
        }
        let axes = self.vary.iter().map(|text| Axis::parse(text)).collect::<Result<_, _>>();
        let grid =
            Grid::new(base, axes.map_err(|cause| Error::Input(format!("`vary`: {cause}")))?)?;
        grid.trials().try_for_each(|it| self.expect.fits(&it.properties)).map_err(Error::Input)?;
        Ok(grid)
    }
}

impl Prepared<'_> {
    /// Runs the case. Its failure files go below `out`.
    pub fn run(self, out: &Path, options: &SweepOptions) -> Result<CaseResult, Error> {
        let Prepared { case, job } = self;
        let mut run = None;
        let answer = match job {
            Job::Refused(text) => Err(text),
            Job::Analyze(analysis) => match analysis.run(case.folder()) {
                Ok(answer) => Ok(answer.json()),
                Err(Error::Input(text)) if case.expect.refused.is_some() => Err(text),
                Err(cause) => return Err(case.mistake(cause)),
            },
            Job::Vary(grid, seeds) => {
                // No point has a report of its own, so a fault that never acts must show in the verdict.
                let (folder, is_strict) = (out.join("cases").join(slug(&case.id)), true);
                Ok(grid.run(&seeds, is_strict, options, &folder, &mut |_| {})?.json())
            }
            Job::Run(trial, seeds) => {
                let folder = Path::new("cases").join(slug(&case.id));
                let results = campaign(case, trial, seeds, &out.join(&folder), options.clone())?;
                let summary = serde_json::to_value(&results.summary);
                run = Some((folder, results));
                Ok(summary.map_err(|cause| Error::Internal(cause.to_string()))?)
            }
        };
        let (observed, mut shortfalls) = match (&answer, &case.expect.refused) {
            (Ok(summary), None) => (case.expect.observed(summary), case.expect.shortfalls(summary)),
            (Ok(summary), Some(_)) => {
                (case.expect.observed(summary), vec!["it was accepted".into()])
            }
            (Err(text), Some(words)) if text.contains(words) => ("refused".to_owned(), Vec::new()),
            (Err(text), _) => {
                ("refused".to_owned(), vec![format!("the refusal is another: {text}")])
            }
        };
        if case.expect.violates.is_empty() || !case.expect.holds.is_empty() {
            let rules = run.iter().flat_map(|(_, results)| &results.summary.rules);
            let idle = rules.filter(|rule| rule.script == INLINE && rule.counts.effective == 0);
            shortfalls
                .extend(idle.map(|rule| format!("a fault never took effect: {}", rule.fault)));
        }
        Ok(CaseResult {
            format: FORMAT,
            id: case.id.clone(),
            name: case.name.clone(),
            met: shortfalls.is_empty(),
            claim: case.claim.clone(),
            tags: case.tags.clone(),
            file: case.file.display().to_string(),
            line: case.line,
            expected: case.expect.to_string(),
            observed,
            shortfalls,
            summary: answer.unwrap_or_default(),
            run,
        })
    }
}

fn campaign(
    case: &Case,
    trial: Arc<Trial>,
    seeds: Range<u64>,
    out: &Path,
    options: SweepOptions,
) -> Result<Results, Error> {
    let is_strict = false;
    // Shrinking rewrites the explanation, and `saying` is about the run that the case describes.
    let shrink_budget = if case.expect.saying.is_empty() { options.shrink_budget } else { 0 };
    let options = SweepOptions { shrink_budget, ..options };
    match case.explore.clone() {
        Some(bound) => {
            Exploration { trial, seeds, bound, is_strict, options }.run(out, &mut |_| {})
        }
        None => Campaign { trial, seeds, scope: Scope::Whole, is_strict, sweep: options }
            .run(out, &mut |_| {}),
    }
}
