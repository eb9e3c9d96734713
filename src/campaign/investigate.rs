//! From a failing seed to a failure file and a story, by running it again with a trace.

use std::sync::Arc;

use super::determinism;
use super::failure::FailureFile;
use super::shrink::{Shrunk, Specimen, shrink};
use super::summary::hex;
use super::sweep::SweepOptions;
use super::tally::{Finding, Identity};
use super::trial::{Attempt, Keep, Outcome, Trial};
use crate::Error;
use crate::check::{Evidence, Verdict, Violation};
use crate::history::History;
use crate::nemesis::Schedule;

/// One traced run, for people to read.
pub(crate) struct Story {
    pub seed: u64,
    /// The failure that it shows, as a place in the summary's list.
    pub failure: Option<usize>,
    pub history: History,
    /// The events that prove the failure.
    pub witness: Vec<usize>,
    /// The shape of the anomaly, if its checker gave one.
    pub evidence: Option<Evidence>,
}

impl Story {
    pub(super) fn of_attempt(
        trial: &Trial,
        seed: u64,
        attempt: &Attempt,
        keep: Keep,
    ) -> Result<Story, Error> {
        let history = trial.attempt(attempt, keep, &Arc::default())?.record.history;
        Ok(Story { seed, failure: None, history, witness: Vec::new(), evidence: None })
    }
}

pub(super) struct Case {
    pub file: FailureFile,
    pub story: Option<Story>,
}

impl Outcome {
    pub(super) fn violation(&self, trial: &Trial, identity: &Identity) -> Option<&Violation> {
        match &self.verdicts[trial.properties.iter().position(|name| *name == identity.property)?] {
            Verdict::Violated(violation) if violation.kind == identity.kind => Some(violation),
            _ => None,
        }
    }
}

pub(super) fn investigate(
    original: &Arc<Trial>,
    identity: &Identity,
    finding: &Finding,
    options: &SweepOptions,
) -> Result<Case, Error> {
    let trial = &original.pinned(finding.attempt.clone());
    let Finding { seed, ref explanation, digest, .. } = *finding;
    let mut file = FailureFile::new(trial, seed, &identity.property, &identity.kind, explanation);
    let Some(digest) = digest else { return Ok(Case { file, story: None }) };
    if !trial.engine.is_repeatable() {
        return determinism::retry(trial, identity, file);
    }

    let mut outcome = trial.run_traced(seed)?;
    let evidence = outcome.violation(trial, identity).and_then(|it| it.evidence.clone());
    let witness = outcome.violation(trial, identity).map(|violation| violation.witness.clone());
    let Some(witness) = witness.filter(|_| outcome.record.digest == digest) else {
        return determinism::explain(trial, identity, finding);
    };
    file.digest = Some(hex(digest));

    // The schedule is stored only once it is seen to give the very same run.
    if let Some(Schedule { script, .. }) = outcome.record.schedule.take() {
        let specimen =
            Specimen { workload: trial.workload.clone(), script, seed: finding.attempt.seed };
        let case = Case::of(trial, seed, identity, &specimen)?;
        if let Some(case) = case.filter(|case| case.file.digest == file.digest) {
            if options.shrink_budget == 0 {
                return Ok(case);
            }
            let Shrunk { specimen, is_minimal } = shrink(original, identity, specimen, options)?;
            let Some(mut shrunk) = Case::of(trial, seed, identity, &specimen)? else {
                return Ok(case);
            };
            shrunk.file.minimal = is_minimal;
            return Ok(shrunk);
        }
    }
    Ok(Case {
        file,
        story: Some(Story {
            seed,
            failure: None,
            history: outcome.record.history,
            witness,
            evidence,
        }),
    })
}

impl Case {
    /// The specimen's file and story, if it gives the failure. `seed` is the one that found it.
    fn of(
        original: &Trial,
        seed: u64,
        identity: &Identity,
        specimen: &Specimen,
    ) -> Result<Option<Case>, Error> {
        let checks = std::slice::from_ref(&identity.property);
        let trial = Trial::new(
            specimen.workload.clone(),
            vec![specimen.script.clone()],
            checks,
            original.engine,
        );
        let Ok(trial) = trial.map(|trial| trial.pinned(Attempt::of(specimen.seed))) else {
            return Ok(None);
        };
        let outcome = trial.run_traced(seed)?;
        let Some(violation) = outcome.violation(&trial, identity).cloned() else { return Ok(None) };
        let mut file = FailureFile::new(
            &trial,
            seed,
            &identity.property,
            &identity.kind,
            &violation.explanation,
        );
        file.digest = Some(hex(outcome.record.digest));
        // The faults are stored in the order in which they struck, which is how the trace numbers them.
        if let Some(Schedule { script, effective, .. }) = outcome.record.schedule {
            file.idle_faults = (0..effective.len()).filter(|&fault| !effective[fault]).collect();
            file.scripts[0].faults = script.faults;
        }
        let story = Story {
            seed,
            failure: None,
            history: outcome.record.history,
            witness: violation.witness,
            evidence: violation.evidence,
        };
        Ok(Some(Case { file, story: Some(story) }))
    }
}
