//! What results say of the trial that they came from.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::catalogue::Configured;
use super::inputs;
use super::run::{Keep, Trial};
use crate::check::{Known, NoPanic};
use crate::results::{
    Attempt, Counts, FORMAT, FailureFile, Identity, KnownFailure, Measurement, Property, Rule,
    Sometimes, Summary, Tally, TracedRun,
};
use crate::wording::intern;
use crate::{Engine, Error};

impl Trial {
    /// No runs yet.
    pub fn tally(&self) -> Tally {
        let property = |name: &String| Property { name: name.clone(), ..Property::default() };
        let unreached = |name: &&str| Sometimes { name: (*name).to_owned(), runs: 0 };
        let measurements = self.measures.iter().map(|(name, measure)| Measurement {
            name,
            unit: measure.unit(),
            sums: Default::default(),
        });
        let is_judged = |known: &&Known| self.properties.iter().any(|name| known.is_of(name));
        Tally {
            known: self.workload.known.iter().filter(is_judged).map(KnownFailure::new).collect(),
            properties: self.properties.iter().map(property).collect(),
            rules: self.rules.get_or_init(|| self.name_rules()).clone(),
            sometimes: self.sometimes.iter().map(unreached).collect(),
            measurements: measurements.collect(),
            ..Tally::default()
        }
    }

    fn name_rules(&self) -> Vec<Rule> {
        let has_unasked =
            |name| self.scripts.iter().any(|it| it.has_unasked_faults && it.name == name);
        let rules = self.plan.rules().map(|(script, fault)| Rule {
            script: intern(script),
            kind: intern(fault.label()),
            fault: intern(&fault.to_string()),
            counts: Counts::default(),
            // Nobody has asked for these, and a program with one thread has no place for a stall.
            may_idle: fault.kind.acts_on_threads() && has_unasked(script),
        });
        rules.collect()
    }

    pub fn summary(&self, seeds: Range<u64>, mut tally: Tally) -> Summary {
        // A run that a limit or a panic has cut short leaves every property with no answer.
        let no_panic = tally.property(NoPanic::PROPERTY);
        let unanswered = no_panic.unknown_runs + no_panic.violated_runs;
        tally.properties.retain(|property| {
            property.examined + property.violated_runs + property.known_runs > 0
                || !self.implied.contains(&property.name.as_str())
                || property.unknown_runs > unanswered
        });
        tally.notes.extend(self.engine.caveat());
        Summary {
            engine: self.engine,
            parameters: self.workload.parameters(),
            nemeses: self.scripts.iter().map(|script| script.name().to_owned()).collect(),
            seeds,
            ..Summary::new(&self.workload.name, tally)
        }
    }

    /// A file that repeats the seed under the trial's own scripts.
    pub fn failure_file(&self, seed: u64, identity: &Identity, explanation: &str) -> FailureFile {
        FailureFile {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            workload: self.workload.name.clone(),
            parameters: self.workload.parameters(),
            engine: self.engine,
            seed,
            attempt: self.pinned_attempt().filter(|it| **it != Attempt::of(seed)).cloned(),
            is_unrepeated: false,
            minimal: false,
            property: identity.property.clone(),
            kind: identity.kind.clone(),
            explanation: explanation.to_owned(),
            digest: None,
            idle_faults: Vec::new(),
            sturdiness: None,
            discovery: None,
            inputs: self.inputs(&[]),
            scripts: self.scripts.clone(),
        }
    }

    /// The trial that makes a failure file's run. With no `checks`, every property is judged. Whoever
    /// replays a failure wants to see it, so none counts as known.
    pub fn of_failure(
        file: &FailureFile,
        workload: Configured,
        checks: &[String],
    ) -> Result<Trial, Error> {
        let workload = Configured { known: Vec::new(), ..workload };
        let trial =
            Trial::new(workload, file.engine.as_obeyed(&file.scripts), checks, file.engine)?;
        Ok(trial.pinned(file.attempt.clone().unwrap_or(Attempt::of(file.seed))))
    }

    /// What a run that read these files has taken from the host.
    pub fn inputs(&self, host_files: &[String]) -> BTreeMap<String, String> {
        if self.engine == Engine::Linux {
            inputs::record(host_files, self.front_end.programs())
        } else {
            BTreeMap::new()
        }
    }

    /// Names those of the failure's inputs that have changed.
    pub fn changed_inputs(&self, file: &FailureFile) -> Option<String> {
        inputs::changes(&file.inputs, self.front_end.programs())
    }

    /// A run that passed, for a report to show.
    pub fn sample(&self, seed: u64, attempt: &Attempt, keep: Keep) -> Result<TracedRun, Error> {
        let history = self.attempt(attempt, keep, &Arc::default())?.record.history;
        Ok(TracedRun { attempt: Some(attempt.clone()), ..TracedRun::new(seed, history, None) })
    }
}
