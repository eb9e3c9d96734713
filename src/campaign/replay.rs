//! Running failure files again, on the code as it is now.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::results::{
    DETERMINISM, FailureFile, Reproduction, RunResults, SPIN, Scope, Strategy, Summary, TracedRun,
    hex,
};
use crate::search::{SweepOptions, add_neighbours, sweep};
use crate::trial::{Configured, Trial, recheck};
use crate::wording::counted;
use crate::{Error, Script};

/// The replays of several files. One that is bad leaves a gap, and does not stop the others.
#[derive(Default)]
pub(crate) struct Replays {
    results: Option<RunResults>,
    pub errors: Vec<Error>,
}

impl Replays {
    /// Replays these files, and those below these folders. `workload` gives each one's workload, with
    /// the parameters to run with, and may change its engine.
    pub fn of(
        inputs: &[PathBuf],
        options: &SweepOptions,
        workload: &dyn Fn(&Path, &mut FailureFile) -> Result<Configured, Error>,
    ) -> Replays {
        let mut all = Replays::default();
        for path in inputs.iter().flat_map(|input| FailureFile::find(input)) {
            let replayed = path.and_then(|path| {
                let mut file = FailureFile::load(&path)?;
                let workload = workload(&path, &mut file)?;
                replay(&path, &file, workload, options)
            });
            match (replayed, &mut all.results) {
                (Ok(more), Some(results)) => results.merge(more),
                (Ok(first), None) => all.results = Some(first),
                (Err(error), _) => all.errors.push(error),
            }
        }
        all
    }

    /// `None` if no file could be replayed.
    pub fn results(&mut self) -> Option<RunResults> {
        let mut results = self.results.take()?;
        results.summary.gaps.extend(self.errors.iter().map(Error::to_string));
        results.summary.judge();
        Some(results)
    }
}

/// Shrinking heals a run soon after its last fault. A fix that makes the code slower would then keep
/// that fault from ever landing, so such a replay gets a longer window.
pub(super) fn replay(
    path: &Path,
    file: &FailureFile,
    workload: Configured,
    options: &SweepOptions,
) -> Result<RunResults, Error> {
    let results = replay_as_stored(path, file, workload.clone(), options)?;
    if !results.summary.failures.is_empty() || missed_faults(file, &results.summary).is_none() {
        return Ok(results);
    }
    let longer =
        FailureFile { scripts: file.scripts.iter().map(Script::longer).collect(), ..file.clone() };
    let mut again = replay_as_stored(path, &longer, workload, options)?;
    if missed_faults(file, &again.summary).is_some() {
        return Ok(results);
    }
    again
        .summary
        .notes
        .push(format!("{}: its faults landed only in a longer window", path.display()));
    Ok(again)
}

fn replay_as_stored(
    path: &Path,
    file: &FailureFile,
    workload: Configured,
    options: &SweepOptions,
) -> Result<RunResults, Error> {
    // A spin or a difference between runs is found whichever properties are checked.
    let is_about_the_run = file.kind == SPIN || file.property == DETERMINISM;
    let checks = if is_about_the_run { &[] } else { std::slice::from_ref(&file.property) };
    let trial = Trial::of_failure(file, workload, checks);
    let trial = Arc::new(trial.map_err(|cause| Error::in_file(path, cause))?);
    let (seed, place) = (file.seed, path.display().to_string());
    let seeds = seed..seed.saturating_add(1);
    let options = SweepOptions { strategy: Strategy::Random, ..options.clone() };
    let tally = sweep(&trial, seeds.clone(), None, &options, &mut |_| {})?.tally;
    let mut results =
        RunResults::new(Summary { scope: Scope::Part, ..trial.summary(seeds, &tally) });

    results
        .summary
        .notes
        .extend(trial.changed_inputs(file).map(|changes| format!("{place}: {changes}")));

    let mut findings = tally.findings_by_seed();
    let has_leaked = findings.extract_if(.., |(it, _)| it.property == DETERMINISM).count() > 0;
    let has_ended = tally.runs == 1 && findings.iter().all(|(_, finding)| finding.digest.is_some());
    let outcome = has_ended.then(|| trial.run_traced(seed)).transpose()?;
    let digest = outcome.as_ref().map(|outcome| outcome.record.digest);
    let mut traced = outcome.map(|outcome| {
        let violation = findings.first().and_then(|(it, _)| trial.violation(&outcome, it)).cloned();
        let mut traced = TracedRun::new(seed, outcome.record.history, violation.as_ref());
        if file.minimal && violation.is_some() {
            add_neighbours(&mut traced, &trial, &file.property);
        }
        traced
    });
    for (identity, finding) in findings {
        let found = trial.failure_file(seed, identity, &finding.explanation);
        let file = FailureFile { minimal: file.minimal, ..found };
        results.add(Reproduction { file, traced: traced.take() }, 1, Some(place.clone()));
    }
    match digest {
        None => {}
        Some(_) if !trial.engine.is_repeatable() => {
            let gap = format!("{place}: one more live run cannot show that a failure is gone");
            results.summary.gaps.push(gap);
        }
        Some(digest) => match recheck(&trial, file, digest, has_leaked)? {
            Some(leak) => results.add(leak, 1, Some(place.clone())),
            None if file.digest.as_ref().is_none_or(|recorded| *recorded == hex(digest)) => {}
            None => results.summary.notes.push(format!(
                "{place}: the trace differs from the recorded one, so the code or its settings have changed"
            )),
        },
    }
    results.traces.extend(traced.filter(|_| results.summary.failures.is_empty()));
    let gap = missed_faults(file, &results.summary).or_else(|| {
        (file.is_unrepeated && results.summary.failures.is_empty()).then(|| {
            "its run did not repeat, so one more cannot show that the failure is gone".to_owned()
        })
    });
    results.summary.gaps.extend(gap.map(|gap| format!("{place}: {gap}")));
    Ok(results)
}

fn missed_faults(file: &FailureFile, summary: &Summary) -> Option<String> {
    let rules = summary.rules.iter().enumerate();
    let missed = rules
        .filter(|(index, rule)| rule.counts.effective == 0 && !file.idle_faults.contains(index));
    let missed: Vec<_> = missed.map(|(_, rule)| &rule.fault).collect();
    let first = missed.first().filter(|_| file.digest.is_some())?;
    let count = counted(missed.len(), "recorded fault");
    Some(format!(
        "{count} no longer landed, so the old failure was not retried; the first is: {first}"
    ))
}
