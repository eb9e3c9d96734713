//! From a failing seed to a failure file and a trace, by running it again.

use std::sync::Arc;

use super::add_neighbours;
use super::options::SweepOptions;
use super::shrink::{Counterexample, Shrunk, shrink};
use crate::Error;
use crate::nemesis::Schedule;
use crate::results::{
    Attempt, DETERMINISM, FailureFile, Finding, Identity, Reproduction, RunResults, Tally,
    TracedRun, hex,
};
use crate::trial::{Trial, diagnose, retry};

/// Investigates each distinct failure of the tally.
pub(crate) fn add_findings(
    results: &mut RunResults,
    trial: &Arc<Trial>,
    tally: &Tally,
    options: &SweepOptions,
) -> Result<(), Error> {
    let mut findings = tally.findings_by_seed().into_iter();
    findings
        .try_for_each(|(identity, finding)| investigate(results, trial, identity, finding, options))
}

/// Adds the failure to `results`; and that of `determinism` too, if its run does not repeat.
pub(super) fn investigate(
    results: &mut RunResults,
    original: &Arc<Trial>,
    identity: &Identity,
    finding: &Finding,
    options: &SweepOptions,
) -> Result<(), Error> {
    let trial = &original.pinned(finding.attempt.clone());
    let Finding { seed, ref explanation, digest, runs, .. } = *finding;
    let file = trial.failure_file(seed, identity, explanation);
    let found = match digest {
        None => Reproduction { file, traced: None },
        Some(_) if !trial.engine.is_repeatable() => retry(trial, identity, file)?,
        Some(_) if identity.property == DETERMINISM => diagnose(trial, seed)?,
        Some(digest) => match reproduce(original, trial, identity, &file, digest, options)? {
            Some(found) => found,
            None => {
                results.add(diagnose(trial, seed)?, 1, None);
                retry(trial, identity, FailureFile { is_unrepeated: true, ..file })?
            }
        },
    };
    let FailureFile { minimal, property, .. } = &found.file;
    if options.shrink_budget > 0
        && !minimal
        && found.file.digest.is_some()
        && found.file.faults() > 1
    {
        results.summary.notes.push(format!(
            "shrinking stopped early, so some of the {} faults in the failure of {property} may not be needed; \
             a higher `--shrink-budget` goes further",
            found.file.faults(),
        ));
    }
    results.add(found, runs, None);
    Ok(())
}

/// The smallest form of the failure of the pinned `trial`, unless its run does not repeat.
fn reproduce(
    original: &Arc<Trial>,
    trial: &Trial,
    identity: &Identity,
    file: &FailureFile,
    digest: u64,
    options: &SweepOptions,
) -> Result<Option<Reproduction>, Error> {
    let seed = file.seed;
    let mut outcome = trial.run_traced(seed)?;
    let violation = trial.violation(&outcome, identity).filter(|_| outcome.record.digest == digest);
    let Some(violation) = violation.cloned() else { return Ok(None) };
    let inputs = trial.inputs(&outcome.record.host_files);
    let file = FailureFile { digest: Some(hex(digest)), inputs, ..file.clone() };

    // The schedule is stored only once it is seen to give the very same run.
    if let Some(Schedule { script, .. }) = outcome.record.schedule.take() {
        let timing = trial.pinned_attempt().map_or(seed, |attempt| attempt.seed);
        let whole = Counterexample { workload: trial.workload.clone(), script, seed: timing };
        let found = replayed(trial, seed, identity, &whole)?;
        if let Some(found) = found.filter(|found| found.file.digest == file.digest) {
            if options.shrink_budget == 0 {
                return Ok(Some(found));
            }
            let Shrunk { counterexample, is_minimal } = shrink(original, identity, whole, options)?;
            let shrunk = replayed(trial, seed, identity, &counterexample)?.map(|mut shrunk| {
                shrunk.file.minimal = is_minimal;
                let property = &shrunk.file.property;
                let (workload, checks) =
                    (counterexample.workload.clone(), std::slice::from_ref(property));
                if let Some(traced) = shrunk.traced.as_mut().filter(|_| is_minimal)
                    && let Ok(trial) = Trial::of_failure(&shrunk.file, workload, checks)
                {
                    add_neighbours(traced, &trial, property);
                }
                shrunk
            });
            return Ok(Some(shrunk.unwrap_or(found)));
        }
    }
    let traced = Some(TracedRun::new(seed, outcome.record.history, Some(&violation)));
    Ok(Some(Reproduction { file, traced }))
}

/// The counterexample's file and trace, if it gives the failure. `seed` is the one that found it.
fn replayed(
    original: &Trial,
    seed: u64,
    identity: &Identity,
    counterexample: &Counterexample,
) -> Result<Option<Reproduction>, Error> {
    let Counterexample { workload, script, seed: timing } = counterexample.clone();
    let checks = std::slice::from_ref(&identity.property);
    let trial = Trial::new(workload, vec![script], checks, original.engine);
    let Ok(trial) = trial.map(|trial| trial.pinned(Attempt::of(timing))) else { return Ok(None) };
    let outcome = trial.run_traced(seed)?;
    let Some(violation) = trial.violation(&outcome, identity).cloned() else { return Ok(None) };
    let mut file = trial.failure_file(seed, identity, &violation.explanation);
    file.digest = Some(hex(outcome.record.digest));
    file.inputs = trial.inputs(&outcome.record.host_files);
    // The faults are stored in the order in which they struck, which is how the trace numbers them.
    if let Some(Schedule { script, effective, .. }) = outcome.record.schedule {
        file.idle_faults = (0..effective.len()).filter(|&fault| !effective[fault]).collect();
        file.scripts[0].faults = script.faults;
    }
    let traced = Some(TracedRun::new(seed, outcome.record.history, Some(&violation)));
    Ok(Some(Reproduction { file, traced }))
}
