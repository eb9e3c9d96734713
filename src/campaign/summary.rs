//! The result of a campaign, as `--json` and `summary.json` give it, and the rules for its verdict.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::failure::FailureFile;
use super::measurement::Measurement;
use super::search::Strategy;
use super::sweep::Swept;
use super::trial::Trial;
use crate::Engine;
use crate::wording::counted;

pub(super) const FORMAT: u64 = 1;

/// A verdict without its evidence. Over several, the greatest stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Conclusion {
    Holds,
    #[default]
    Unknown,
    Violated,
}

impl Conclusion {
    pub fn exit_code(self) -> u8 {
        match self {
            Conclusion::Holds => 0,
            Conclusion::Violated => 1,
            Conclusion::Unknown => 2,
        }
    }
}

impl fmt::Display for Conclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Only a whole campaign must show that its scripts acted and that its checkers had work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Whole,
    Part,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub format: u64,
    pub verdict: Conclusion,
    pub workload: String,
    pub engine: Engine,
    pub runs: u64,
    pub messages: u64,
    pub digest: String,
    /// By kind.
    pub faults: BTreeMap<String, Counts>,
    pub failures: Vec<Failure>,
    pub properties: Vec<Property>,
    /// Each `[[fault]]` of each script.
    pub rules: Vec<Rule>,
    pub sometimes: Vec<Sometimes>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub measurements: Vec<Measurement>,
    /// Why the verdict is `unknown`.
    pub reasons: Vec<String>,
    pub warnings: Vec<String>,
    pub parameters: Map<String, Value>,
    pub nemeses: Vec<String>,
    #[serde(default)]
    pub strategy: Strategy,
    /// Those asked for. The first `runs` of them were run.
    pub seeds: Range<u64>,
    pub simulated_ms: u64,
    pub version: String,
    pub command: String,
    /// Whether `check` made it. Each run is then a history file, which `command` judges again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_from_files: bool,
    /// What stands against a pass, and what deserves a warning, beyond what the counts show.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub doubts: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exploration: Option<super::explore::Coverage>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<super::Shard>,
    /// From `maelstrom test`, what its last `results.edn` holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maelstrom: Option<Value>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub injected: u64,
    pub effective: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub property: String,
    pub kind: String,
    pub seed: u64,
    pub runs: u64,
    pub faults: usize,
    #[serde(default)]
    pub minimal: bool,
    /// The parameters that shrinking changed, with their values in the file.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub shrunk_parameters: Map<String, Value>,
    pub explanation: String,
    pub file: String,
    /// What `replay` needs after the file.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replay_options: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Property {
    pub name: String,
    pub verdict: Conclusion,
    pub examined: u64,
    pub violated_runs: u64,
    pub unknown_runs: u64,
    /// The lowest seed with no answer, and why.
    pub first_unknown: Option<(u64, String)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub script: String,
    pub kind: String,
    pub fault: String,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sometimes {
    pub name: String,
    pub runs: u64,
}

pub(super) fn hex(digest: u64) -> String {
    format!("{digest:016x}")
}

impl Summary {
    pub(super) fn blank() -> Summary {
        Summary {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ..Summary::default()
        }
    }

    /// The counts alone; [`judge`](Summary::judge) gives the verdict.
    pub(super) fn new(trial: &Trial, seeds: Range<u64>, swept: &Swept) -> Summary {
        let tally = &swept.tally;
        let properties =
            trial.properties.iter().zip(&tally.properties).map(|(name, tally)| Property {
                name: name.clone(),
                verdict: Conclusion::Unknown,
                examined: tally.examined,
                violated_runs: tally.violated_runs,
                unknown_runs: tally.unknown_runs,
                first_unknown: tally.first_unknown.clone(),
            });
        let rules = trial.plan.rules().zip(&tally.effects).map(|((script, fault), effects)| Rule {
            script: script.to_owned(),
            kind: fault.kind.name().to_owned(),
            fault: fault.to_string(),
            counts: Counts { injected: effects.injected, effective: effects.effective },
        });
        let sometimes = trial.sometimes.iter().zip(&tally.sometimes);
        let interrupted =
            || format!("the sweep was interrupted after {}", counted(tally.runs, "run"));
        Summary {
            workload: trial.workload.name.clone(),
            engine: trial.engine,
            runs: tally.runs,
            messages: tally.messages,
            digest: hex(tally.digest),
            properties: properties.collect(),
            rules: rules.collect(),
            sometimes: sometimes
                .map(|(&name, &runs)| Sometimes { name: name.to_owned(), runs })
                .collect(),
            measurements: (trial.measures.iter().zip(&tally.figures))
                .map(|((name, measure), sums)| Measurement::new(name, measure.unit(), *sums))
                .collect(),
            parameters: trial.workload.parameters(),
            nemeses: trial.scripts.iter().map(|script| script.name().to_owned()).collect(),
            strategy: swept.strategy,
            seeds,
            simulated_ms: tally.simulated_ms,
            doubts: swept.is_interrupted.then(interrupted).into_iter().collect(),
            notes: trial.engine.caveat().into_iter().collect(),
            ..Summary::blank()
        }
    }

    pub(super) fn has_failure(&self, file: &FailureFile) -> bool {
        self.failures.iter().any(|it| it.property == file.property && it.kind == file.kind)
    }

    pub(super) fn add_failure(&mut self, file: &FailureFile, runs: u64, path: &Path) {
        let property = self.property(&file.property);
        property.violated_runs = property.violated_runs.max(runs);
        let mut shrunk_parameters = file.parameters.clone();
        shrunk_parameters
            .retain(|key, value| self.parameters.get(key).is_some_and(|it| it != value));
        self.failures.push(Failure {
            shrunk_parameters,
            property: file.property.clone(),
            kind: file.kind.clone(),
            seed: file.seed,
            runs,
            faults: file.faults(),
            minimal: file.minimal,
            explanation: file.explanation.clone(),
            file: path.display().to_string(),
            replay_options: file.replay_options(),
        });
    }

    fn property(&mut self, name: &str) -> &mut Property {
        let position =
            self.properties.iter().position(|property| property.name == name).unwrap_or_else(
                || {
                    self.properties.push(Property { name: name.to_owned(), ..Property::default() });
                    self.properties.len() - 1
                },
            );
        &mut self.properties[position]
    }

    /// Adds the replay of another failure file.
    pub fn append(&mut self, other: Summary) {
        if !self.workload.split(", ").any(|name| name == other.workload) {
            self.workload = format!("{}, {}", self.workload, other.workload);
        }
        self.parameters.retain(|key, value| other.parameters.get(key) == Some(value));
        let digest = |text| u64::from_str_radix(text, 16).unwrap_or(0);
        self.digest = hex(digest(&self.digest).wrapping_add(digest(&other.digest)));
        self.seeds = self.seeds.start.min(other.seeds.start)..self.seeds.end.max(other.seeds.end);
        self.runs += other.runs;
        self.messages += other.messages;
        self.simulated_ms = self.simulated_ms.saturating_add(other.simulated_ms);
        for more in other.properties {
            let property = self.property(&more.name);
            property.examined += more.examined;
            property.violated_runs += more.violated_runs;
            property.unknown_runs += more.unknown_runs;
            property.first_unknown = property.first_unknown.take().or(more.first_unknown);
        }
        Measurement::merge_all(&mut self.measurements, other.measurements);
        self.failures.extend(other.failures);
        self.rules.extend(other.rules);
        self.doubts.extend(other.doubts);
        self.notes.extend(other.notes);
        self.judge(Scope::Part, false);
    }

    /// Works out the verdicts, reasons, warnings and totals from the counts.
    pub(super) fn judge(&mut self, scope: Scope, is_strict: bool) {
        self.faults.clear();
        for rule in &self.rules {
            let counts = self.faults.entry(rule.kind.clone()).or_default();
            counts.injected += rule.counts.injected;
            counts.effective += rule.counts.effective;
        }
        (self.reasons, self.warnings) = (self.doubts.clone(), self.notes.clone());
        for property in &mut self.properties {
            let reason =
                property.doubt(scope == Scope::Whole || (self.runs == 0 && !self.seeds.is_empty()));
            property.verdict = match (property.violated_runs, &reason) {
                (1.., _) => Conclusion::Violated,
                (0, Some(_)) => Conclusion::Unknown,
                (0, None) => Conclusion::Holds,
            };
            self.reasons.extend(reason.filter(|_| property.verdict == Conclusion::Unknown));
        }
        // A sweep that stopped at a failure has not had the chance to reach everything.
        let is_cut_by_failure =
            !self.failures.is_empty() && self.runs < self.seeds.end - self.seeds.start;
        if scope == Scope::Whole && !is_cut_by_failure {
            self.judge_coverage(is_strict);
        }
        self.verdict = match (self.failures.is_empty(), self.reasons.is_empty()) {
            (false, _) => Conclusion::Violated,
            (true, false) => Conclusion::Unknown,
            (true, true) => Conclusion::Holds,
        };
        if self.verdict == Conclusion::Violated {
            self.reasons.clear();
        }
    }

    fn judge_coverage(&mut self, is_strict: bool) {
        let mut gaps = Vec::new();
        for rules in self.rules.chunk_by(|one, other| one.script == other.script) {
            let script = &rules[0].script;
            let idle: Vec<_> = rules.iter().filter(|rule| rule.counts.effective == 0).collect();
            if idle.len() == rules.len() {
                self.reasons.push(format!("no run was affected by the script `{script}`"));
            }
            gaps.extend(
                idle.iter()
                    .map(|rule| format!("a fault of `{script}` never took effect: {}", rule.fault)),
            );
        }
        let unreached = self.sometimes.iter().filter(|sometimes| sometimes.runs == 0);
        gaps.extend(unreached.map(|sometimes| format!("no run reached `{}`", sometimes.name)));
        if is_strict && !gaps.is_empty() {
            self.reasons.push(format!(
                "--strict allows no warning, and there {}",
                match gaps.len() {
                    1 => "is one".to_owned(),
                    count => format!("are {count}"),
                }
            ));
        }
        self.warnings.extend(gaps);
    }
}

impl Property {
    /// Why it cannot be said to hold, failures apart.
    pub fn doubt(&self, must_have_examined: bool) -> Option<String> {
        let name = &self.name;
        if let Some((seed, reason)) = &self.first_unknown {
            return Some(format!(
                "{name} has no answer in {}; in seed {seed}, {reason}",
                counted(self.unknown_runs, "run")
            ));
        }
        (self.examined == 0 && must_have_examined)
            .then(|| format!("no run gave {name} anything to examine"))
    }
}
