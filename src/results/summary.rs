//! The mergeable result of many runs, as `--json` and `summary.json` give it.

use std::collections::BTreeMap;
use std::ops::{Not, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::failure::FailureFile;
use super::measurement::Measurement;
use super::outcome::hex;
use super::shard::Shard;
use super::stored::FORMAT;
use super::strategy::Strategy;
use super::verdict::Conclusion;
use crate::Engine;
use crate::sim::Availability;
use crate::wording::counted;

/// Only a whole campaign must show that its scripts acted and that its checkers had work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scope {
    #[default]
    Whole,
    Part,
}

/// `verdict`, `faults`, `reasons`, `warnings` and each property's verdict follow from the rest, by
/// [`judge`](Summary::judge).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub format: u64,
    pub verdict: Conclusion,
    #[serde(default)]
    pub scope: Scope,
    #[serde(default)]
    pub strict: bool,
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
    /// Of client operations while faults acted.
    #[serde(default)]
    pub availability: Availability,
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
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_from_files: bool,
    /// Whether it only stands in for the results of a command that has not come to its end.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_unfinished: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_out_of_time: bool,
    /// What was left unjudged, beyond what the counts show. Any of these stands against a pass.
    #[serde(default, rename = "doubts", skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<String>,
    /// Signs that faults missed some of the code. They are warnings, which `strict` does not allow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hazards: Vec<String>,
    /// Other warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exploration: Option<Explored>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<Shard>,
    /// From `maelstrom test`, what its last `results.edn` holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maelstrom: Option<Value>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// Until the file is written, which then gives `file` its value.
    #[serde(skip)]
    pub unsaved: Option<Arc<FailureFile>>,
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

/// How far an exploration got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Explored {
    pub depth: usize,
    /// Every schedule of up to this many faults was tried.
    pub depth_completed: usize,
    /// Those that gave a run of their own, the ones with no fault included.
    pub schedules: u64,
    /// Placements that gave the same run as another, and were taken no further.
    pub equivalent: u64,
    pub left_out: Vec<String>,
}

impl Counts {
    pub fn merge(&mut self, other: Counts) {
        self.injected = self.injected.saturating_add(other.injected);
        self.effective = self.effective.saturating_add(other.effective);
    }
}

fn add_new(known: &mut Vec<String>, more: Vec<String>) {
    for text in more {
        if !known.contains(&text) {
            known.push(text);
        }
    }
}

impl Summary {
    /// No runs yet.
    pub fn of(workload: &str) -> Summary {
        Summary {
            format: FORMAT,
            workload: workload.to_owned(),
            digest: hex(0),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ..Summary::default()
        }
    }

    /// The property of this name, which is added if it is new.
    pub fn property(&mut self, name: &str) -> &mut Property {
        let position = self.properties.iter().position(|property| property.name == name);
        let position = position.unwrap_or_else(|| {
            self.properties.push(Property { name: name.to_owned(), ..Property::default() });
            self.properties.len() - 1
        });
        &mut self.properties[position]
    }

    /// Adds the counts of other runs: another shard's, another point's or another file's.
    pub fn merge(&mut self, other: Summary) {
        if !self.workload.split(", ").any(|name| name == other.workload) {
            self.workload = format!("{}, {}", self.workload, other.workload);
        }
        self.parameters.retain(|key, value| other.parameters.get(key) == Some(value));
        let digest = |text| u64::from_str_radix(text, 16).unwrap_or(0);
        self.digest = hex(digest(&self.digest).wrapping_add(digest(&other.digest)));
        self.seeds = self.seeds.start.min(other.seeds.start)..self.seeds.end.max(other.seeds.end);
        self.runs = self.runs.saturating_add(other.runs);
        self.messages = self.messages.saturating_add(other.messages);
        self.simulated_ms = self.simulated_ms.saturating_add(other.simulated_ms);
        self.availability.merge(other.availability);
        self.strict |= other.strict;
        self.is_out_of_time |= other.is_out_of_time;
        for more in other.properties {
            let property = self.property(&more.name);
            property.examined = property.examined.saturating_add(more.examined);
            property.violated_runs = property.violated_runs.saturating_add(more.violated_runs);
            property.unknown_runs = property.unknown_runs.saturating_add(more.unknown_runs);
            property.first_unknown = property.first_unknown.take().or(more.first_unknown);
        }
        for more in other.sometimes {
            match self.sometimes.iter_mut().find(|known| known.name == more.name) {
                Some(known) => known.runs = known.runs.saturating_add(more.runs),
                None => self.sometimes.push(more),
            }
        }
        if self.rules.iter().map(|it| &it.fault).eq(other.rules.iter().map(|it| &it.fault)) {
            self.rules
                .iter_mut()
                .zip(other.rules)
                .for_each(|(own, more)| own.counts.merge(more.counts));
        } else {
            self.rules.extend(other.rules);
        }
        Measurement::merge_all(&mut self.measurements, other.measurements);
        self.failures.extend(other.failures);
        add_new(&mut self.gaps, other.gaps);
        add_new(&mut self.notes, other.notes);
        add_new(&mut self.hazards, other.hazards);
        self.hazards.sort();
    }

    /// Works out the verdicts, reasons, warnings and totals from the counts.
    pub fn judge(&mut self) {
        self.faults.clear();
        for rule in &self.rules {
            self.faults.entry(rule.kind.clone()).or_default().merge(rule.counts);
        }
        let must_examine = self.scope == Scope::Whole || (self.runs == 0 && !self.seeds.is_empty());
        let mut reasons = self.unjudged();
        let mut unanswered = Vec::new();
        for property in &mut self.properties {
            let has_failed = property.violated_runs > 0
                || self.failures.iter().any(|failure| failure.property == property.name);
            let reason = property.gap(must_examine);
            property.verdict = Conclusion::of(has_failed, reason.is_some());
            // Each file with no answer has a gap of its own.
            unanswered.extend(
                reason.filter(|_| !has_failed && (!self.is_from_files || self.gaps.is_empty())),
            );
        }
        reasons.splice(self.gaps.len()..self.gaps.len(), unanswered);
        let weak_spots = self.weak_spots();
        match weak_spots.len() {
            _ if !self.strict || self.scope == Scope::Part => {}
            0 => {}
            1 => reasons.push("--strict allows no warning, and there is one".to_owned()),
            count => reasons.push(format!("--strict allows no warning, and there are {count}")),
        }
        let has_failed = self.properties.iter().any(|it| it.verdict == Conclusion::Violated);
        self.verdict = Conclusion::of(has_failed || !self.failures.is_empty(), !reasons.is_empty());
        self.warnings = [self.notes.clone(), weak_spots].concat();
        self.warnings.extend(self.shortfall_of_runs().into_iter().chain(self.unavailability()));
        if self.verdict == Conclusion::Violated {
            self.warnings.extend(self.gaps.iter().cloned());
            reasons.clear();
        }
        self.reasons = reasons;
    }

    /// Whether it must show that its scripts acted. A sweep that stopped at a failure has not had the chance.
    fn owes_coverage(&self) -> bool {
        let is_cut_by_failure = !self.failures.is_empty() && self.runs < self.seeds_asked();
        self.scope == Scope::Whole && !is_cut_by_failure
    }

    fn seeds_asked(&self) -> u64 {
        self.seeds.end.saturating_sub(self.seeds.start)
    }

    /// What keeps every property from passing, whatever else has failed.
    pub fn unjudged(&self) -> Vec<String> {
        let scripts = self.rules.chunk_by(|one, other| one.script == other.script);
        let idle = scripts
            .filter(|rules| self.owes_coverage() && rules.iter().all(|it| it.counts.effective == 0))
            .map(|rules| format!("no run was affected by the script `{}`", rules[0].script));
        self.gaps.iter().cloned().chain(idle).collect()
    }

    /// Where the runs may have tested less than they were meant to.
    fn weak_spots(&self) -> Vec<String> {
        let idle = self.rules.iter().filter(|rule| rule.counts.effective == 0);
        let idle = idle.map(|rule| {
            let hint = match (rule.kind == "clock", self.engine) {
                (false, _) => "",
                (true, Engine::Linux) => {
                    ". No node read a clock that it changes; an offset moves only the wall clock"
                }
                (true, _) => CLOCK_HINT,
            };
            format!("a fault of `{}` never took effect: {}{hint}", rule.script, rule.fault)
        });
        let unreached = self.sometimes.iter().filter(|sometimes| sometimes.runs == 0);
        let unreached = unreached.map(|sometimes| format!("no run reached `{}`", sometimes.name));
        let uncovered = idle.chain(unreached).filter(|_| self.owes_coverage());
        self.hazards.iter().cloned().chain(uncovered).collect()
    }

    fn shortfall_of_runs(&self) -> Option<String> {
        let (runs, asked) = (self.runs, counted(self.seeds_asked(), "seed"));
        (self.is_out_of_time && runs < self.seeds_asked())
            .then(|| format!("the time budget ended the sweep after {runs} of {asked}"))
    }

    fn unavailability(&self) -> Option<String> {
        const OPERATIONS_MIN: u64 = 20;
        const PERCENT_MIN: u64 = 5;
        let Availability { invoked, succeeded } = self.availability;
        let is_near_zero = invoked >= OPERATIONS_MIN
            && succeeded < invoked.saturating_mul(PERCENT_MIN).div_ceil(100);
        (is_near_zero && self.scope == Scope::Whole && !self.rules.is_empty()).then(|| {
            format!(
                "only {succeeded} of {invoked} client operations succeeded while faults acted, so these \
                 runs test little but recovery; use a longer window or fewer faults"
            )
        })
    }
}

const CLOCK_HINT: &str = ". No node read a clock that it changes; `SystemTime` and `Instant` are skewed \
                          only on the linux engine";

impl Property {
    /// Why it cannot be said to hold, failures apart.
    fn gap(&self, must_examine: bool) -> Option<String> {
        let (name, runs) = (&self.name, counted(self.unknown_runs, "run"));
        match &self.first_unknown {
            Some((seed, reason)) => {
                Some(format!("{name} has no answer in {runs}; in seed {seed}, {reason}"))
            }
            None if self.unknown_runs > 0 => Some(format!("{name} has no answer in {runs}")),
            None => (self.examined == 0 && must_examine)
                .then(|| format!("no run gave {name} anything to examine")),
        }
    }
}
