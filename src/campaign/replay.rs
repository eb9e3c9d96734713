//! Running a failure file again, on the code as it is now.

use std::path::Path;
use std::sync::Arc;

use super::Results;
use super::catalogue::Configured;
use super::determinism::{self, DETERMINISM};
use super::failure::FailureFile;
use super::investigate::Story;
use super::summary::{Scope, Summary, hex};
use super::sweep::{SweepOptions, sweep};
use super::trial::{Attempt, Trial};
use super::watchdog::SPIN;
use crate::Error;
use crate::wording::counted;

/// `workload` has the parameters to run with, which are usually the file's.
pub(crate) fn replay(
    path: &Path,
    file: &FailureFile,
    workload: Configured,
    options: &SweepOptions,
) -> Result<Results, Error> {
    // A spin or a difference between runs is found whichever properties are checked.
    let is_about_the_run = file.kind == SPIN || file.property == DETERMINISM;
    let checks = if is_about_the_run { &[] } else { std::slice::from_ref(&file.property) };
    let trial = Trial::new(workload, file.scripts.clone(), checks, file.engine);
    let attempt = file.attempt.clone().unwrap_or(Attempt::of(file.seed));
    let trial = Arc::new(trial.map_err(|cause| Error::in_file(path, cause))?.pinned(attempt));
    let seeds = file.seed..file.seed.saturating_add(1);
    let swept = sweep(&trial, seeds.clone(), options, &mut |_| {})?;
    let mut summary = Summary::new(&trial, seeds, &swept);
    let place = path.display();

    let mut findings = swept.tally.findings_by_seed();
    let has_leaked = findings.extract_if(.., |(it, _)| it.property == DETERMINISM).count() > 0;
    for (identity, finding) in &findings {
        let found = FailureFile::new(
            &trial,
            file.seed,
            &identity.property,
            &identity.kind,
            &finding.explanation,
        );
        summary.add_failure(&FailureFile { minimal: file.minimal, ..found }, 1, path);
    }
    let mut stories = Vec::new();
    if swept.tally.runs == 1 && findings.iter().all(|(_, finding)| finding.digest.is_some()) {
        let outcome = trial.run_traced(file.seed)?;
        let digest = outcome.record.digest;
        if !trial.engine.is_repeatable() {
            summary
                .doubts
                .push(format!("{place}: one more live run cannot show that a failure is gone"));
        } else if let Some(leak) = determinism::recheck(&trial, file, digest, has_leaked)? {
            summary.add_failure(&leak, 1, path);
        } else if file.digest.as_ref().is_some_and(|recorded| *recorded != hex(digest)) {
            summary.notes.push(format!(
                "{place}: the trace differs from the recorded one, so the code or its settings have changed"
            ));
        }
        let violation =
            findings.first().and_then(|(identity, _)| outcome.violation(&trial, identity));
        let evidence = violation.and_then(|it| it.evidence.clone());
        let (failure, witness) =
            (violation.map(|_| 0), violation.map(|it| it.witness.clone()).unwrap_or_default());
        stories.push(Story {
            seed: file.seed,
            failure,
            history: outcome.record.history,
            witness,
            evidence,
        });
    }

    let missed = |(index, rule): &(usize, &super::summary::Rule)| {
        rule.counts.effective == 0 && !file.idle_faults.contains(index)
    };
    let missed: Vec<_> = summary
        .rules
        .iter()
        .enumerate()
        .filter(missed)
        .map(|(_, rule)| rule.fault.clone())
        .collect();
    if let Some(first) = missed.first().filter(|_| file.digest.is_some()) {
        let count = counted(missed.len(), "recorded fault");
        summary.doubts.push(format!("{place}: {count} no longer landed, so the old failure was not retried; the first is: {first}"));
    }
    summary.judge(Scope::Part, false);
    Ok(Results { summary, stories })
}
