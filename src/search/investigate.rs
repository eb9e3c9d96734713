//! From a failing seed to a failure file and a trace, by running it again.

use std::sync::Arc;

use super::neighbours::add_neighbours;
use super::options::{Progress, SweepOptions};
use super::shrink::{Counterexample, Shrunk, shrink};
use super::timings::sturdiness;
use super::tries::Runner;
use crate::Error;
use crate::nemesis::Schedule;
use crate::results::{
    Attempt, DETERMINISM, Discovery, FailureFile, Finding, Identity, Odds, Reproduction,
    RunResults, TracedRun, hex,
};
use crate::sim::Record;
use crate::trial::{Keep, Trial, Workers, diagnose, retry};

/// Investigates each distinct failure that the trial's runs in `results` have shown.
pub(crate) fn add_findings(
    results: &mut RunResults,
    trial: &Arc<Trial>,
    options: &SweepOptions,
) -> Result<(), Error> {
    let runs = results.summary.tally.runs;
    if trial.is_on_kernel_model() && options.shrink_budget > 0 {
        for (Identity { property, .. }, Finding { seed, explanation, .. }) in
            &results.summary.tally.findings_by_seed()
        {
            (options.tell)(Progress::Found { property, seed: *seed, explanation });
        }
    }
    for (identity, finding) in results.summary.tally.findings_by_seed() {
        let discovery = Discovery {
            scripts: trial.scripts.clone(),
            parameters: trial.workload.parameters(),
            strategy: options.strategy,
            odds: Odds { runs, failed: finding.runs },
        };
        let inquiry = Inquiry { trial, discovery: Some(discovery), options };
        inquiry.investigate(results, &identity, &finding)?;
    }
    Ok(())
}

/// The run of a node that spins, up to there.
pub(crate) fn trace_of_spin(
    trial: &Trial,
    finding: &Finding,
    options: &SweepOptions,
) -> Result<Option<TracedRun>, Error> {
    let Some(step) = finding.last_step.filter(|_| trial.engine.is_repeatable()) else {
        return Ok(None);
    };
    let outcome =
        Workers::new(options.watchdog).attempt(trial, &finding.attempt, Keep::Steps(step))?;
    Ok(outcome.map(|outcome| TracedRun::new(finding.seed, outcome.record.history, None)))
}

fn why_not_minimal(file: &FailureFile) -> Option<String> {
    let (faults, property) = (file.faults(), &file.property);
    // One rule of a script may strike many times, but one fault of a schedule is as few as can be.
    if file.minimal || faults == 0 || (faults == 1 && file.has_schedule()) {
        None
    } else if file.has_schedule() {
        Some(format!(
            "shrinking stopped early, so some of the {faults} faults in the failure of {property} may not \
             be needed; a higher `--shrink-budget` goes further"
        ))
    } else {
        Some(format!(
            "the failure of {property} is stored with its scripts and is not shrunk, since its faults gave \
             another run when they were written out"
        ))
    }
}

pub(super) struct Inquiry<'a> {
    /// The one in which the failure was found.
    pub trial: &'a Arc<Trial>,
    pub discovery: Option<Discovery>,
    pub options: &'a SweepOptions,
}

impl Inquiry<'_> {
    /// Adds the failure to `results`; and that of `determinism` too, if its run does not repeat.
    pub fn investigate(
        self,
        results: &mut RunResults,
        identity: &Identity,
        finding: &Finding,
    ) -> Result<(), Error> {
        let trial = &self.trial.pinned(finding.attempt.clone());
        let Finding { seed, ref explanation, digest, runs, .. } = *finding;
        let file = trial.failure_file(seed, identity, explanation);
        let mut found = match digest {
            None => Reproduction { file, traced: trace_of_spin(trial, finding, self.options)? },
            Some(_) if !trial.engine.is_repeatable() => retry(trial, identity, file)?,
            Some(_) if identity.property == DETERMINISM => diagnose(trial, seed)?,
            Some(digest) => match self.reproduce(trial, identity, &file, digest)? {
                Some(found) => found,
                None => {
                    results.add(diagnose(trial, seed)?, 1, None);
                    retry(trial, identity, FailureFile { is_unrepeated: true, ..file })?
                }
            },
        };
        let file = &mut found.file;
        if self.options.shrink_budget > 0 && file.digest.is_some() {
            results.summary.tally.notes.extend(why_not_minimal(file));
        }
        file.discovery = self.discovery.map(|mut discovery| {
            discovery.parameters.retain(|key, value| file.parameters.get(key) != Some(value));
            discovery
        });
        results.add(found, runs, None);
        Ok(())
    }

    /// The smallest form of the failure of the pinned `trial`, unless its run does not repeat.
    fn reproduce(
        &self,
        trial: &Trial,
        identity: &Identity,
        file: &FailureFile,
        digest: u64,
    ) -> Result<Option<Reproduction>, Error> {
        let seed = file.seed;
        let outcome = trial.run_traced(seed)?;
        let violation =
            trial.violation(&outcome, identity).filter(|_| outcome.record.digest == digest);
        let Some(violation) = violation.cloned() else { return Ok(None) };
        let inputs = trial.inputs(&outcome.record.host_files);
        let file = FailureFile { digest: Some(hex(digest)), inputs, ..file.clone() };

        // The schedule is stored only once it is seen to give the very same run.
        if let Some(script) = outcome.record.schedule.as_ref().map(|it| it.script.clone()) {
            let timing = trial.pinned_attempt().map_or(seed, |attempt| attempt.seed);
            let whole = Counterexample { workload: trial.workload.clone(), script, seed: timing };
            let found = self.replayed(seed, identity, &whole, false)?;
            if let Some((found, own_trial)) = found.filter(|(it, _)| it.file.digest == file.digest)
            {
                return self.refine(found, own_trial, identity, (whole, &outcome.record)).map(Some);
            }
        }
        let traced = Some(TracedRun::new(seed, outcome.record.history, Some(&violation)));
        Ok(Some(Reproduction { file, traced }))
    }

    /// Shrinks the failure, and learns how sturdy it is.
    fn refine(
        &self,
        mut found: Reproduction,
        mut trial: Trial,
        identity: &Identity,
        whole: (Counterexample, &Record),
    ) -> Result<Reproduction, Error> {
        if self.options.shrink_budget > 0 {
            let Shrunk { counterexample, is_minimal, odds } =
                shrink(self.trial, identity, whole, self.options);
            if let Some(shrunk) = self.replayed(found.file.seed, identity, &counterexample, true)? {
                (found, trial) = shrunk;
                (found.file.minimal, found.file.sturdiness) = (is_minimal, odds);
            }
        }
        if let Some(traced) = found.traced.as_mut().filter(|_| found.file.minimal) {
            found.file.minimal = add_neighbours(traced, &trial, identity);
        }
        if found.file.sturdiness.is_none() {
            let odds = sturdiness(&mut Runner::new(self.options), &trial, &identity.property)?;
            found.file.sturdiness = Some(odds);
        }
        Ok(found)
    }

    /// The counterexample's file and trace, if it gives the failure, and the trial that makes that file's
    /// run. `seed` is the one that found it.
    fn replayed(
        &self,
        seed: u64,
        identity: &Identity,
        counterexample: &Counterexample,
        is_fresh: bool,
    ) -> Result<Option<(Reproduction, Trial)>, Error> {
        let Some(trial) = counterexample.trial(self.trial, identity) else { return Ok(None) };
        let trial = if is_fresh { trial.afresh() } else { trial };
        let trial = trial.pinned(Attempt::of(counterexample.seed));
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
        let trial = Trial::of_failure(&file, trial.workload, &trial.properties)?;
        let traced = Some(TracedRun::new(seed, outcome.record.history, Some(&violation)));
        Ok(Some((Reproduction { file, traced }, trial)))
    }
}
