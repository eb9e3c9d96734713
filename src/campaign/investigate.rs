//! From a failing seed to a failure file and a story, by running it again with a trace.

use super::failure::FailureFile;
use super::summary::hex;
use super::tally::{Finding, Identity};
use super::trial::{Outcome, Trial};
use crate::Error;
use crate::check::{Evidence, Verdict, Violation};
use crate::history::History;

pub(super) const DETERMINISM: &str = "determinism";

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
    pub(super) fn of_seed(trial: &Trial, seed: u64) -> Result<Story, Error> {
        Ok(Story {
            seed,
            failure: None,
            history: trial.run_traced(seed)?.record.history,
            witness: Vec::new(),
            evidence: None,
        })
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
    trial: &Trial,
    identity: &Identity,
    finding: &Finding,
) -> Result<Case, Error> {
    let Finding { seed, ref explanation, digest, .. } = *finding;
    let mut file = FailureFile::new(trial, seed, &identity.property, &identity.kind, explanation);
    let Some(digest) = digest else { return Ok(Case { file, story: None }) };

    let mut outcome = trial.run_traced(seed)?;
    let evidence = outcome.violation(trial, identity).and_then(|it| it.evidence.clone());
    let witness = outcome.violation(trial, identity).map(|violation| violation.witness.clone());
    let Some(witness) = witness.filter(|_| outcome.record.digest == digest) else {
        let explanation = format!(
            "seed {seed} gave a different run the second time, so node code depends on something outside the \
             simulator; the first run broke {}: {explanation}",
            identity.property
        );
        return Ok(Case {
            file: FailureFile::new(trial, seed, DETERMINISM, DETERMINISM, &explanation),
            story: None,
        });
    };
    file.digest = Some(hex(digest));

    // The schedule is stored only once it is seen to give the very same run.
    if let Some(schedule) = outcome.record.schedule.take()
        && let Ok(concrete) = trial.with_scripts(vec![schedule.script])
        && concrete.run_traced(seed)?.record.digest == digest
    {
        file.idle_faults =
            (0..schedule.effective.len()).filter(|&fault| !schedule.effective[fault]).collect();
        file.scripts = concrete.scripts;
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
