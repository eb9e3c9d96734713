//! From counts to what is reported. Every command's verdict comes from here, and none is stored in memory,
//! so none can be out of date.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::known::KnownFailure;
use super::sturdiness::Search;
use super::tally::{Counts, Excused, Property, Rule, Tally};
use super::verdict::Conclusion;
use crate::Engine;
use crate::sim::Availability;
use crate::wording::{counted, without_stacks};

/// Only a whole campaign must show that its scripts acted and that its checkers had work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scope {
    #[default]
    Whole,
    Part,
}

/// What was asked of the runs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Policy {
    pub scope: Scope,
    pub is_strict: bool,
    pub seeds: u64,
    pub engine: Engine,
    /// Whether each run is a history file, which has a gap of its own if it has no answer.
    pub is_from_files: bool,
}

pub(crate) struct Ruling {
    pub verdict: Conclusion,
    /// In the order of the tally's.
    pub properties: Vec<Conclusion>,
    /// By kind.
    pub faults: BTreeMap<&'static str, Counts>,
    /// What keeps every property from passing, whatever else has failed.
    pub unjudged: Vec<String>,
    /// Why the verdict is `unknown`.
    pub reasons: Vec<String>,
    pub warnings: Vec<String>,
}

const LATE_FAULTS: &str = "in every run, all clients had ended before the first fault began, so no \
                           fault was put to the test; have them go on until the faults have healed";
const CLOCK_HINT: &str = ". No node read a clock that it changes; `SystemTime` and `Instant` are skewed \
                          only on the linux engine";

pub(crate) fn judge(tally: &Tally, policy: Policy) -> Ruling {
    let case = Case { tally, policy };
    let (properties, unanswered) = case.properties();
    let (untested, weak_spots) = (case.untested(), case.weak_spots());
    let mut reasons = [&tally.gaps[..], &unanswered, &untested].concat();
    match weak_spots.len() {
        _ if !policy.is_strict || policy.scope == Scope::Part => {}
        0 => {}
        1 => reasons.push("--strict allows no warning, and there is one".to_owned()),
        count => reasons.push(format!("--strict allows no warning, and there are {count}")),
    }
    let has_failed = properties.contains(&Conclusion::Violated) || !tally.failures.is_empty();
    let verdict = Conclusion::of(has_failed, !reasons.is_empty());
    let mut warnings = [tally.notes.clone(), weak_spots].concat();
    warnings.extend(tally.known.iter().filter_map(occurrence));
    warnings.extend(tally.searches.iter().map(Search::to_string));
    warnings.extend(tally.excused_deaths.iter().map(excuse));
    warnings.extend(case.shortfall_of_runs().into_iter().chain(case.unavailability()));
    if has_failed {
        warnings.extend(tally.gaps.iter().cloned());
        reasons.clear();
    }
    let mut faults = BTreeMap::<_, Counts>::new();
    for rule in &tally.rules {
        faults.entry(rule.kind).or_default().merge(rule.counts);
    }
    let unjudged = [tally.gaps.clone(), untested].concat();
    Ruling { verdict, properties, faults, unjudged, reasons, warnings }
}

fn occurrence(known: &KnownFailure) -> Option<String> {
    let ((seed, explanation), runs) = (known.first.as_ref()?, counted(known.runs, "run"));
    let sentence = without_stacks(explanation);
    Some(format!("{} occurred in {runs}, first in seed {seed}: {sentence}", known.name()))
}

fn excuse(Excused { death, count, first_seed }: &Excused) -> String {
    let (deaths, death) = (counted(count, "death"), without_stacks(death));
    format!("a disk error excused {deaths}, first in seed {first_seed}: {death}")
}

fn idle_script(rules: &[Rule]) -> String {
    format!("no run was affected by the script `{}`", rules[0].script)
}

struct Case<'a> {
    tally: &'a Tally,
    policy: Policy,
}

impl Case<'_> {
    /// Each property's verdict, and why those with none have none.
    fn properties(&self) -> (Vec<Conclusion>, Vec<String>) {
        let Case { tally, policy } = self;
        let must_examine = policy.scope == Scope::Whole || (tally.runs == 0 && policy.seeds > 0);
        let (mut verdicts, mut unanswered) = (Vec::new(), Vec::new());
        for property in &tally.properties {
            let has_failed = property.violated_runs > 0
                || tally.failures.iter().any(|failure| failure.property == property.name);
            let reason = gap_of(property, must_examine);
            verdicts.push(Conclusion::of(has_failed, reason.is_some()));
            if !has_failed && (!policy.is_from_files || tally.gaps.is_empty()) {
                unanswered.extend(reason);
            }
        }
        (verdicts, unanswered)
    }

    /// Whether it must show that its scripts acted. A sweep that stopped at a failure has not had the chance.
    fn owes_coverage(&self) -> bool {
        let Case { tally, policy } = self;
        let is_cut_by_failure = !tally.failures.is_empty() && tally.runs < policy.seeds;
        policy.scope == Scope::Whole && !is_cut_by_failure
    }

    fn idle_scripts(&self) -> impl Iterator<Item = &[Rule]> {
        let scripts = self.tally.rules.chunk_by(|one, other| one.script == other.script);
        let is_idle = |rules: &&[Rule]| rules.iter().all(|rule| rule.counts.effective == 0);
        scripts.filter(is_idle).filter(|_| self.owes_coverage())
    }

    /// The ways in which the faults tested nothing.
    fn untested(&self) -> Vec<String> {
        let idle = self.idle_scripts().filter(|rules| !rules[0].may_idle);
        let mut reasons: Vec<_> = idle.map(idle_script).collect();
        let Tally { runs_with_faults, runs_with_late_faults: late, .. } = *self.tally;
        if self.owes_coverage() && late > 0 && late >= runs_with_faults {
            reasons.push(LATE_FAULTS.to_owned());
        }
        reasons
    }

    /// Where the runs may have tested less than they were meant to.
    fn weak_spots(&self) -> Vec<String> {
        let mut spots: Vec<_> = self.tally.hazards.iter().cloned().collect();
        if !self.owes_coverage() {
            return spots;
        }
        spots.extend(self.idle_scripts().filter(|rules| rules[0].may_idle).map(idle_script));
        for rule in self.tally.rules.iter().filter(|it| it.counts.effective == 0 && !it.may_idle) {
            let hint = match (rule.kind, self.policy.engine) {
                ("clock", Engine::Linux) => {
                    ". No node read a clock that it changes; an offset moves only the wall clock"
                }
                ("clock", _) => CLOCK_HINT,
                _ => "",
            };
            let Rule { script, fault, .. } = rule;
            spots.push(format!("a fault of `{script}` never took effect: {fault}{hint}"));
        }
        for gone in self.tally.known.iter().filter(|known| known.runs == 0) {
            let (name, runs) = (gone.name(), counted(self.tally.runs, "run"));
            spots.push(format!(
                "{name} no longer occurs in {runs}; if it is fixed, remove its mark"
            ));
        }
        let unreached = self.tally.sometimes.iter().filter(|sometimes| sometimes.runs == 0);
        spots.extend(unreached.map(|sometimes| format!("no run reached `{}`", sometimes.name)));
        spots
    }

    fn shortfall_of_runs(&self) -> Option<String> {
        let (runs, asked) = (self.tally.runs, counted(self.policy.seeds, "seed"));
        (self.tally.is_out_of_time && runs < self.policy.seeds)
            .then(|| format!("the time budget ended the sweep after {runs} of {asked}"))
    }

    fn unavailability(&self) -> Option<String> {
        const OPERATIONS_MIN: u64 = 20;
        const PERCENT_MIN: u64 = 5;
        let Availability { invoked, succeeded } = self.tally.availability;
        let is_near_zero = invoked >= OPERATIONS_MIN
            && succeeded < invoked.saturating_mul(PERCENT_MIN).div_ceil(100);
        (is_near_zero && self.policy.scope == Scope::Whole).then(|| {
            format!(
                "only {succeeded} of {invoked} client operations succeeded while faults acted, so these \
                 runs test little but recovery; use a longer window or fewer faults"
            )
        })
    }
}

/// Why the property cannot be said to hold, failures apart.
fn gap_of(property: &Property, must_examine: bool) -> Option<String> {
    let (name, runs) = (&property.name, counted(property.unknown_runs, "run"));
    match &property.first_unknown {
        Some((seed, reason)) => {
            Some(format!("{name} has no answer in {runs}; in seed {seed}, {reason}"))
        }
        None if property.unknown_runs > 0 => Some(format!("{name} has no answer in {runs}")),
        None => (property.examined == 0 && must_examine)
            .then(|| format!("no run gave {name} anything to examine")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One run, in which one property was examined and one fault took effect.
    fn passing() -> Tally {
        let counts = Counts { injected: 1, effective: 1 };
        let rule = Rule { script: "s", kind: "crash", fault: "a crash", counts, may_idle: false };
        let mut tally =
            Tally { runs: 1, runs_with_faults: 1, rules: vec![rule], ..Tally::default() };
        tally.property("p").examined = 1;
        tally
    }

    #[test]
    fn what_was_not_tested_is_no_pass_of_a_whole_campaign() {
        let whole = Policy { seeds: 1, ..Policy::default() };
        assert_eq!(judge(&passing(), whole).verdict, Conclusion::Holds);
        let flaws: [fn(&mut Tally); 3] = [
            |tally| tally.property("p").examined = 0,
            |tally| tally.rules[0].counts.effective = 0,
            |tally| tally.runs_with_late_faults = 1,
        ];
        for flaw in flaws {
            let mut tally = passing();
            flaw(&mut tally);
            assert_eq!(judge(&tally, whole).verdict, Conclusion::Unknown);
            let part = Policy { scope: Scope::Part, ..whole };
            assert_eq!(judge(&tally, part).verdict, Conclusion::Holds);
            tally.merge(passing());
            assert_eq!(judge(&tally, whole).verdict, Conclusion::Holds);
        }
    }

    #[test]
    fn a_warning_leaves_out_the_stacks() {
        let mut tally = passing();
        let death = format!("db-1 aborted{}\n  main", crate::wording::STACKS);
        tally.excused_deaths.push(Excused { death, count: 1, first_seed: 7 });
        let warnings = judge(&tally, Policy::default()).warnings;
        assert_eq!(warnings, ["a disk error excused 1 death, first in seed 7: db-1 aborted"]);
    }

    #[test]
    fn a_script_that_may_idle_gives_only_a_warning() {
        let mut tally = passing();
        (tally.rules[0].counts.effective, tally.rules[0].may_idle) = (0, true);
        let ruling = judge(&tally, Policy::default());
        assert_eq!((ruling.verdict, ruling.warnings.len()), (Conclusion::Holds, 1));
    }
}
