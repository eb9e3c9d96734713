//! The ways to make a counterexample smaller, and their order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::shrinker::{Counterexample, FAULTS_READABLE, Failing, Shrinker};
use crate::history::{Event, EventKind};
use crate::nemesis::{Fault, Kind, Mode, Schedule, Variation};
use crate::random::{Choices, Key};
use crate::results::{Attempt, Identity, Odds};
use crate::search::options::SweepOptions;
use crate::search::tries::{Try, cost_of};
use crate::sim::Record;
use crate::trial::{Configured, Keep, Trial};
use crate::{Script, Time};

/// With no more than these, faults are not worth anchoring.
const FAULTS_FEW: usize = 4;

pub(crate) struct Shrunk {
    pub counterexample: Counterexample,
    /// Whether the run passes without any one of its faults.
    pub is_minimal: bool,
    /// That it fails under other timings, if that was measured on the way.
    pub odds: Option<Odds>,
}

/// `counterexample` must give the failure, as its traced `record` shows. An interrupt, or a candidate that spins, leaves the smallest so far.
pub(crate) fn shrink(
    trial: &Trial,
    identity: &Identity,
    (counterexample, record): (Counterexample, &Record),
    options: &SweepOptions,
) -> Shrunk {
    let mut shrinker = Shrinker::new(trial, identity, counterexample, options);
    shrinker.adopt_run(record, cost_of(trial, record));
    shrinker.shrink(record.schedule.as_ref().unwrap_or(&Schedule::default()))
}

fn without(script: &Script, is_dropped: impl Fn(usize) -> bool) -> Script {
    let (mut script, mut places) = (script.clone(), 0..);
    script.faults.retain(|_| !places.next().is_some_and(&is_dropped));
    script
}

/// At most `size` faults near one in time: any, or only those of its kind, or of its kind and link.
fn drawn_set(faults: &[Fault], size: usize, choices: &Choices) -> Vec<usize> {
    let first = choices.below(Key::named("first"), faults.len() as u64) as usize;
    let (model, likeness) = (&faults[first], choices.below(Key::named("likeness"), 3));
    let is_like = |it: &Fault| {
        (likeness < 1 || it.label() == model.label())
            && (likeness < 2
                || (&it.target, &it.from, &it.to) == (&model.target, &model.from, &model.to))
    };
    let mut like: Vec<_> = (0..faults.len()).filter(|&place| is_like(&faults[place])).collect();
    like.sort_by_key(|place| place.abs_diff(first));
    like.truncate(size);
    like.sort_unstable();
    like
}

impl Shrinker<'_> {
    /// `schedule` is that of the whole run.
    fn shrink(mut self, schedule: &Schedule) -> Shrunk {
        // A part of the budget is held back, to end with the check that every fault is needed.
        let reserve = self.usual_budget / 4;
        self.budget -= reserve;
        if self.is_costly() && !self.is_unreadable() {
            self.drop_idle_faults(schedule);
        } else {
            self.cut_down();
        }
        self.drop_faults(0);
        if self.original.is_on_kernel_model() {
            self.with_share(2, 3, Shrinker::aim_one_fault);
        }
        if self.is_costly() {
            self.polish_briefly(!schedule.optional.is_empty());
        } else {
            self.polish();
        }
        self.fix_healing();
        let (odds, improvements) = (self.prefer_sturdier(), self.improvements);
        self.budget = self.spent + reserve;
        self.drop_faults(0);
        let odds = odds.filter(|_| self.improvements == improvements);
        Shrunk { is_minimal: !self.is_spent(), counterexample: self.best, odds }
    }

    /// Removes faults in bulk.
    fn cut_down(&mut self) {
        // This measures the counterexample, for the passes to compare with.
        self.adopt(self.best.clone(), 0);
        if self.is_unreadable() {
            self.end_after_witness();
            self.drop_last_faults();
        }
        if let Some(schedule) = self.schedule_of_best() {
            self.drop_idle_faults(&schedule);
        }
        let is_long = self.is_unreadable();
        if is_long {
            self.anchor_faults();
        }
        self.drop_groups(|fault| fault.label().to_owned(), 2);
        self.drop_groups(
            |fault| format!("{:?}", (fault.label(), &fault.target, &fault.from, &fault.to)),
            0,
        );
        if self.is_unreadable() {
            self.drop_stretches(self.best.script.faults.len() / 8, 0);
            self.with_share(1, 2, Shrinker::cut_in_place_of_drops);
            self.with_share(3, 4, Shrinker::thin_out);
        }
        if is_long {
            self.number_faults();
        }
    }

    fn polish(&mut self) {
        if self.best.script.faults.len() > FAULTS_FEW {
            self.with_share(1, 3, Shrinker::drop_anchored_faults);
            self.with_share(1, 1, Shrinker::number_faults);
        }
        self.drop_first_delay();
        self.simplify_workload(4);
        self.search_for_fewer_faults();
        for retries in [16, 4].into_iter().chain(std::iter::repeat(0)) {
            let before = self.improvements;
            self.simplify_workload(2 * retries);
            self.drop_faults(retries);
            if retries == 0 {
                self.skip_steps();
                self.simplify_faults();
                if self.improvements == before {
                    break;
                }
            }
        }
    }

    /// Only the tries that are likely to pay: each client and each fault that can go, and then one rounding.
    fn polish_briefly(&mut self, has_optional_steps: bool) {
        self.shed_workload(2);
        if self.best.script.faults.len() > 1 {
            self.drop_faults(2);
        }
        if has_optional_steps {
            self.with_share(3, 4, Shrinker::skip_steps);
        }
        self.plain_timing(0);
        self.end_after_last_fault();
        let faults: Vec<_> = self.best.script.faults.iter().map(Fault::rounded).collect();
        if faults != self.best.script.faults {
            self.adopt_script(Script { faults, ..self.best.script.clone() }, 0);
        }
    }

    /// A window that outlasts every fault only makes the run longer.
    fn end_after_last_fault(&mut self) {
        let Some((traced, _)) = self.trace_of_best() else { return };
        let is_fault = |event: &&Event| matches!(event.kind, EventKind::Fault { .. });
        let last = traced.history.events.iter().rfind(is_fault).map_or(Time::ZERO, |it| it.time);
        // With some room, so that a fault still lands when its step comes a little later.
        let script = self.best.script.ending_at(last.plus(last.as_nanos() / 2 + 100_000_000));
        if script.window != self.best.script.window {
            self.adopt_if_shorter(script, 0);
        }
    }

    /// What comes after the failure is certain only makes every further run longer.
    fn end_after_witness(&mut self) {
        let Some((time, faults)) = self.trace_of_best().and_then(|it| it.0.end_of_witness()) else {
            return;
        };
        let script = without(&self.best.script, |fault| fault >= faults);
        // With some room, so that the failure can still happen when it comes a little later.
        let _ = self.adopt_script(script.ending_at(time.plus(time.as_nanos() / 4 + 1)), 0)
            || self.adopt_script(script, 0);
    }

    /// Without its last faults a run is the same up to there, so halving finds how many can go.
    fn drop_last_faults(&mut self) {
        let mut too_few = 0;
        while self.best.script.faults.len() > too_few + 1 && !self.is_spent() {
            let kept = too_few.midpoint(self.best.script.faults.len());
            if !self.adopt_script(without(&self.best.script, |fault| fault >= kept), 0) {
                too_few = kept;
            }
        }
    }

    /// A cut loses no more than drops may, so the run stays one that the scripts allow.
    fn cut_in_place_of_drops(&mut self) {
        const VARIANTS_MAX: u64 = 4_096;
        let drops = self.best.script.faults.iter().filter(|it| it.kind == Kind::Drop);
        if drops.count() <= FAULTS_READABLE {
            return;
        }
        let Some((traced, Schedule { script, .. })) = self.trace_of_best() else { return };
        let (losses, best) = (traced.losses(), self.best.clone());
        let scripts = (0..VARIANTS_MAX)
            .filter_map(|it| losses.blackouts(&script, &traced.history.roster, it));
        self.adopt_first(
            scripts.map(|script| Counterexample { script, ..best.clone() }),
            0,
            usize::MAX,
        );
    }

    /// Names each step and message by its time, so that the others stay put when a fault goes. Idle faults go.
    fn anchor_faults(&mut self) {
        if let Some(faults) = self.schedule_of_best().map(|schedule| schedule.anchored_faults()) {
            self.adopt_script(Script { faults, ..self.best.script.clone() }, 0);
        }
    }

    /// Names them by their numbers again, as a failure file does.
    fn number_faults(&mut self) {
        if let Some(faults) = self.schedule_of_best().map(|it| it.script.faults) {
            self.adopt_script(Script { faults, ..self.best.script.clone() }, 0);
        }
    }

    /// Some faults only shift the numbers of the messages that others hit, and can go once those are anchored.
    fn drop_anchored_faults(&mut self) {
        const RETRIES: u64 = 4;
        while self.best.script.faults.len() > FAULTS_FEW {
            let count = self.best.script.faults.len();
            self.anchor_faults();
            self.drop_faults(RETRIES);
            if self.best.script.faults.len() >= count {
                return;
            }
        }
    }

    /// A delay may only make the other faults come late enough. They then do as well a few messages further on.
    fn drop_first_delay(&mut self) {
        const STEPS_MAX: i64 = 8;
        let best = self.best.clone();
        let [first, others @ ..] = &best.script.faults[..] else { return };
        if first.kind != Kind::Delay || others.is_empty() {
            return;
        }
        let postponed = |steps| {
            let faults = others.iter().map(|fault| fault.postponed(steps)).collect();
            Counterexample { script: Script { faults, ..best.script.clone() }, ..best.clone() }
        };
        self.adopt_first((1..=STEPS_MAX).map(postponed), 0, usize::MAX);
    }

    /// In a run that hangs on its timing, a fault that cannot go now may well go later, or with others. So
    /// this keeps drawing sets to drop, and makes them larger while that works. A set that comes up again
    /// gets another timing.
    fn thin_out(&mut self) {
        const TRIES_A_SIZE: usize = 8;
        let (mut size, mut tried) = (self.best.script.faults.len() / 8, BTreeSet::new());
        while self.is_unreadable() && !self.is_spent() {
            let (best, spent, key) = (self.best.clone(), self.spent, self.fresh_key());
            let candidates = self.other_seeds().take(TRIES_A_SIZE).map(|other_seed| {
                let set = drawn_set(
                    &best.script.faults,
                    size.max(1),
                    &Choices::new(key.with(other_seed).0),
                );
                let script = without(&best.script, |fault| set.contains(&fault));
                let seed = if tried.insert(set) { best.seed } else { other_seed };
                Counterexample { script, seed, ..best.clone() }
            });
            if self.adopt_first(candidates, 0, usize::MAX).is_some() {
                self.end_after_witness();
                self.anchor_faults();
                tried.clear();
                size = (2 * size.max(1)).min(self.best.script.faults.len() / 2);
            } else if self.spent == spent {
                return;
            } else {
                size = if size > 1 { size / 2 } else { best.script.faults.len() / 4 };
            }
        }
    }

    fn drop_idle_faults(&mut self, Schedule { effective, .. }: &Schedule) {
        if effective.contains(&false) {
            let is_idle = |fault: usize| effective.get(fault) == Some(&false);
            self.adopt_script(without(&self.best.script, is_idle), 0);
        }
    }

    /// Tries to do without each set of faults in turn. `sets` lists them afresh after each success, and
    /// is told how many are already known to be needed.
    fn drop_sets(&mut self, sets: impl Fn(&Script, usize) -> Vec<Vec<usize>>, retries: u64) {
        let mut needed = 0;
        loop {
            let (best, sets) = (self.best.clone(), sets(&self.best.script, needed));
            let candidates = sets.into_iter().map(|set| Counterexample {
                script: without(&best.script, |fault| set.binary_search(&fault).is_ok()),
                ..best.clone()
            });
            let Some(place) = self.adopt_first(candidates, retries, usize::MAX) else { return };
            needed += place;
        }
    }

    /// Drops all the faults of one kind, or on one link, at once.
    fn drop_groups(&mut self, group_of: fn(&Fault) -> String, retries: u64) {
        let groups = |script: &Script, needed| {
            let mut groups = BTreeMap::<String, Vec<usize>>::new();
            for (place, fault) in script.faults.iter().enumerate() {
                groups.entry(group_of(fault)).or_default().push(place);
            }
            let mut groups: Vec<_> = groups.into_values().filter(|it| it.len() > 1).collect();
            groups.sort_by_key(|it| std::cmp::Reverse(it.len()));
            groups.into_iter().skip(needed).collect()
        };
        self.drop_sets(groups, retries);
    }

    /// Drops ever shorter stretches of time, as in Zeller's delta debugging, until no single fault can go.
    fn drop_faults(&mut self, retries: u64) {
        self.drop_stretches(1, retries);
    }

    fn drop_stretches(&mut self, size_min: usize, retries: u64) {
        let mut size = self.best.script.faults.len();
        while size >= size_min.max(1) && !self.is_spent() {
            let before = self.improvements;
            // From the end, where a change disturbs the least.
            let stretches = |script: &Script, needed| {
                let places: Vec<_> = (0..script.faults.len()).collect();
                places.rchunks(size).skip(needed).map(<[_]>::to_vec).collect()
            };
            self.drop_sets(stretches, retries);
            if size > 1 || self.improvements == before {
                size =
                    if size == 1 { 0 } else { size.div_ceil(2).min(self.best.script.faults.len()) };
            }
        }
    }

    /// Often one fault does the harm, and the others only bring its node to the right step in time. So this
    /// tries each of the last few alone, at the steps around its own in a run that has no other.
    fn aim_one_fault(&mut self) {
        const SUSPECTS_MAX: usize = 4;
        const AIMS_MAX: usize = 24;
        if self.best.script.faults.len() < 2 {
            return;
        }
        let Some((traced, Schedule { script, .. })) = self.trace_of_best() else { return };
        let quiet = Counterexample { script: without(&script, |_| true), ..self.best.clone() };
        let Some(steps) = self.schedule_of(&quiet) else { return };
        let suspects = traced.faults_before_witness().into_iter().take(SUSPECTS_MAX);
        let mut aims = Vec::new();
        for (rank, (place, time)) in suspects.enumerate() {
            let own = steps.aims_of(&script.faults[place], time, &traced.history.roster);
            // The later a fault, the more of its aims come before another's next.
            aims.extend(
                own.into_iter()
                    .take(AIMS_MAX)
                    .enumerate()
                    .map(|(nth, it)| ((nth + 1) * (rank + 2), it)),
            );
        }
        aims.sort_by_key(|(turn, _)| *turn);
        let alone = |(_, fault)| Counterexample {
            script: Script { faults: vec![fault], ..quiet.script.clone() },
            ..quiet.clone()
        };
        self.adopt_first(aims.into_iter().map(alone), 0, usize::MAX);
    }

    /// Faults that only nudge the timing cannot be dropped one by one. So look for the failure again,
    /// under the original scripts with a cap on their faults.
    fn search_for_fewer_faults(&mut self) {
        const CAP_MAX: usize = 3;
        let trial = self.trial(&self.best);
        let trial = trial.and_then(|trial| trial.with_scripts(self.original.scripts.clone()).ok());
        let Some(trial) = trial.map(Arc::new) else { return };
        for cap in 0..self.best.script.faults.len().min(CAP_MAX + 1) {
            let limit = self.spent + self.budget / if cap == 0 { 64 } else { 12 };
            let variation = Variation { mode: Mode::Sparse(cap as u64), branches: Vec::new() };
            let try_of = |seed| {
                let attempt = Attempt { seed, variation: variation.clone() };
                Try { trial: Arc::clone(&trial), attempt }
            };
            while let Some(Failing { attempt, .. }) = self.first_failing(
                self.other_seeds().map(|seed| ((), try_of(seed))),
                Keep::Verdict,
                limit,
                usize::MAX,
            ) {
                if let Some(schedule) =
                    self.trace(try_of(attempt.seed)).and_then(|it| it.record.schedule)
                    && self.adopt(
                        Counterexample {
                            script: schedule.script,
                            seed: attempt.seed,
                            ..self.best.clone()
                        },
                        0,
                    )
                {
                    return;
                }
            }
        }
    }

    /// The best counterexample on another workload, without the faults on nodes that this one lacks.
    fn fitted_to(&self, workload: Configured) -> Counterexample {
        let mut candidate = Counterexample { workload, ..self.best.clone() };
        if self.trial(&candidate).is_none() {
            let fits = |place| {
                let script = without(&candidate.script, |other| other != place);
                self.trial(&Counterexample { script, ..candidate.clone() }).is_some()
            };
            candidate.script = without(&candidate.script, |place| !fits(place));
        }
        candidate
    }

    /// Fewer nodes, less work, and plainer timing.
    fn simplify_workload(&mut self, retries: u64) {
        self.shed_workload(retries);
        self.plain_timing(retries / 4);
        while self
            .best
            .script
            .shorter()
            .into_iter()
            .any(|it| self.adopt_if_shorter(it, retries / 4))
        {}
    }

    fn shed_workload(&mut self, retries: u64) {
        while self
            .best
            .workload
            .smaller()
            .into_iter()
            .any(|it| self.adopt(self.fitted_to(it), retries))
        {}
    }

    fn plain_timing(&mut self, retries: u64) {
        while self.best.script.plainer().into_iter().any(|it| self.adopt_script(it, retries)) {}
    }

    /// Leaves out client operations and other optional steps.
    fn skip_steps(&mut self) {
        let Some(mut steps) = self.schedule_of_best().map(|schedule| schedule.optional) else {
            return;
        };
        let mut size = steps.len();
        while size > 0 && !self.is_spent() {
            let mut end = steps.len();
            while end > 0 && !self.is_spent() {
                let start = end.saturating_sub(size);
                let script = self.best.script.clone().skipping(&steps[start..end]);
                if self.adopt_script(script, 0) {
                    steps.drain(start..end);
                }
                end = start;
            }
            size /= 2;
        }
    }

    /// Shorter and rounder times.
    fn simplify_faults(&mut self) {
        for place in 0..self.best.script.faults.len() {
            while self.best.script.faults[place].simpler().into_iter().any(|fault| {
                let mut script = self.best.script.clone();
                script.faults[place] = fault;
                self.adopt_script(script, 0)
            }) {}
        }
    }
}
