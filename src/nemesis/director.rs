//! Following a plan through one run: when each rule fires, and what it draws.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::amount::{Amount, Chance, Lasts, Nth, Range, Span};
use super::fault::{Fault, Shape};
use super::keyword::{DiskMode, Kind, Pattern, Step};
use super::placement::{Opportunity, Site};
use super::plan::{Plan, Rule};
use super::schedule::{Cut, Duration, Effect, Effects, Injection, Moment, Schedule};
use super::select::{Selection, Standing, divide};
use crate::random::{Choices, Key, MILLION};
use crate::{NodeId, Time};

const AT: Key = Key::named("at");
const BY: Key = Key::named("by");
const DRIFT: Key = Key::named("drift");
const EVERY: Key = Key::named("every");
const FOR: Key = Key::named("for");
const NTH: Key = Key::named("nth");
const RATE: Key = Key::named("rate");
const SHAPE: Key = Key::named("shape");
const TARGET: Key = Key::named("target");

const SLOW_DISK_DEFAULT: Span =
    Range { low: Amount::Share(MILLION / 100), high: Amount::Share(MILLION / 10) };

/// A step just taken, after which a fault can strike.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    pub node: NodeId,
    pub step: Step,
    pub name: &'static str,
    pub key: Key,
}

/// A message about to leave.
pub(crate) struct Sending {
    pub from: NodeId,
    pub to: NodeId,
    pub name: &'static str,
    pub name_key: Key,
    /// Its place among the messages of its name on its link, from 1.
    pub ordinal: u64,
    /// The name of draws about this one message.
    pub key: Key,
    /// A message that is lost anyway counts as a match, but no fault is spent on it.
    pub is_lost: bool,
    pub can_duplicate: bool,
}

#[derive(Default)]
pub(crate) struct Fate {
    pub is_dropped: bool,
    pub delay_nanos: i64,
    /// The extra delay of each copy.
    pub copies: Vec<i64>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// How often the rule's time has come, and how often it has acted.
    rounds: u64,
    firings: u64,
    is_armed: bool,
    steps_seen: u64,
    messages_seen: u64,
}

/// A stretch of time in which a message rule applies.
struct Opening {
    rule: usize,
    key: Key,
    until: Time,
    rate: i64,
    nth: Option<u64>,
    /// If not empty, only messages to or from these nodes match.
    around: Vec<NodeId>,
}

pub(crate) struct Director {
    plan: Arc<Plan>,
    choices: Choices,
    progress: Vec<Progress>,
    spent: Vec<u64>,
    openings: Vec<Opening>,
    injected: usize,
    is_healed: bool,
    /// Kept only in a traced run.
    schedule: Option<Schedule>,
    points_seen: FxHashMap<(NodeId, Step, Key), u64>,
    pub standings: Vec<Standing>,
    /// By rule.
    pub effects: Vec<Effects>,
    /// The end of the window, or of the last stated duration.
    pub heal_at: Time,
}

impl Director {
    pub fn new(plan: Arc<Plan>, choices: Choices, is_traced: bool) -> Director {
        Director {
            choices,
            progress: vec![Progress::default(); plan.rules.len()],
            spent: vec![0; plan.caps.len()],
            openings: Vec::new(),
            injected: 0,
            is_healed: false,
            schedule: is_traced.then(Schedule::default),
            points_seen: FxHashMap::default(),
            standings: vec![Standing::default(); plan.roster.len()],
            effects: vec![Effects::default(); plan.rules.len()],
            heal_at: Time::from_nanos(plan.window_nanos),
            plan,
        }
    }

    /// When to [`fire`](Director::fire) each rule first.
    pub fn first_firings(&mut self) -> Vec<(Time, usize)> {
        let mut firings = Vec::new();
        for (index, rule) in self.plan.rules.iter().enumerate().filter(|(_, rule)| !rule.is_exact) {
            let at = match (rule.fault.at, rule.fault.every) {
                (Some(at), _) => Some(Time::from_nanos(self.draw(at, rule.key.and(AT)))),
                (None, Some(_)) => self.next_round(rule, 0, Time::ZERO),
                (None, None) => Some(Time::ZERO),
            };
            if let Some(at) = at {
                self.heal_at = self.heal_at.max(at);
                firings.push((at, index));
            }
        }
        firings
    }

    /// The rule's time has come. Gives what to inject, and when its time comes again.
    pub fn fire(&mut self, index: usize, now: Time) -> (Vec<Injection>, Option<Time>) {
        let plan = Arc::clone(&self.plan);
        let rule = &plan.rules[index];
        let progress = &mut self.progress[index];
        progress.rounds += 1;
        let round = progress.rounds;
        let mut injections = Vec::new();
        if rule.watch.is_some() {
            (progress.is_armed, progress.steps_seen) = (true, 0);
        } else if rule.fault.kind.acts_on_messages() || self.is_lucky(rule, rule.key.with(round)) {
            self.act(index, now, Moment::At(now), &mut injections);
        }
        (injections, self.next_round(rule, round, now))
    }

    pub fn watches_steps(&self) -> bool {
        (!self.plan.triggered.is_empty() || self.schedule.is_some()) && !self.is_healed
    }

    /// A node has taken a step. Gives what to inject before its next one.
    pub fn reach(&mut self, point: Point, now: Time) -> Vec<Injection> {
        let mut ordinal = 0;
        if self.schedule.is_some() {
            let seen = self.points_seen.entry((point.node, point.step, point.key)).or_default();
            *seen += 1;
            ordinal = *seen;
        }
        let mut injections = Vec::new();
        for position in 0..self.plan.triggered.len() {
            let index = self.plan.triggered[position];
            if self.is_set_off(index, point, now) {
                self.act(index, now, Moment::After(point, ordinal), &mut injections);
            }
        }
        self.offer(Site::Step(point), ordinal);
        injections
    }

    /// Lists a place for exploration, in a traced run.
    fn offer(&mut self, site: Site, ordinal: u64) {
        if let Some(schedule) = self.schedule.as_mut().filter(|_| !self.is_healed) {
            let is_after_last_rule = self.effects.last().is_some_and(|last| last.injected > 0);
            schedule.opportunities.push(Opportunity { site, ordinal, is_after_last_rule });
        }
    }

    fn is_set_off(&mut self, index: usize, point: Point, now: Time) -> bool {
        let rule = &self.plan.rules[index];
        let Some(watch) = rule.watch.as_ref().filter(|_| self.progress[index].is_armed) else {
            return false;
        };
        let is_match = watch.step.is_none_or(|step| step == point.step)
            && watch.name.is_none_or(|name| name == point.key)
            && watch.nodes.as_ref().unwrap_or(&rule.target).admits(point.node, &self.standings);
        if !is_match {
            return false;
        }
        self.progress[index].steps_seen += 1;
        let Progress { rounds, steps_seen, .. } = self.progress[index];
        let key = rule.key.with(rounds);
        if rule.fault.rate.is_some() && !rule.fault.kind.acts_on_messages() {
            // Each firing may put healing off, so they must stop at the window's end.
            return now.as_nanos() < self.plan.window_nanos
                && self.is_lucky(rule, key.with(steps_seen));
        }
        let is_due = steps_seen == self.draw_nth(watch.nth, key);
        self.progress[index].is_armed = !is_due;
        is_due
    }

    pub fn watches_messages(&self) -> bool {
        !self.openings.is_empty() || !self.plan.exact.is_empty() || self.schedule.is_some()
    }

    /// Decides what befalls a message.
    pub fn intercept(&mut self, sending: &Sending, now: Time) -> Fate {
        let Sending { from, to, name, ordinal, .. } = *sending;
        self.offer(Site::Message { from, to, name }, ordinal);
        let mut hits = self.rules_matching(sending, now);
        let mut fate = Fate::default();
        if sending.is_lost || hits.is_empty() {
            return fate;
        }
        let plan = Arc::clone(&self.plan);
        // A dropped message cannot also be delayed, so drops go first.
        hits.sort_by_key(|&index| plan.rules[index].fault.kind != Kind::Drop);
        for index in hits {
            let rule = &plan.rules[index];
            let is_possible = rule.fault.kind != Kind::Duplicate || sending.can_duplicate;
            if fate.is_dropped || !is_possible || !self.spend(rule) {
                continue;
            }
            let by = rule.fault.by.map_or(0, |by| self.draw(by, rule.key.and(BY).and(sending.key)));
            match rule.fault.kind {
                Kind::Drop => fate.is_dropped = true,
                Kind::Delay => fate.delay_nanos = fate.delay_nanos.saturating_add(by),
                _ => fate.copies.push(by),
            }
            let place = self.note(index, || sending.written(&rule.fault, by, &plan.roster));
            self.took_effect(index, place);
        }
        fate
    }

    fn rules_matching(&mut self, sending: &Sending, now: Time) -> Vec<usize> {
        let Sending { from, to, name_key, ordinal, .. } = *sending;
        let exact =
            self.plan.exact.get(&(from, to, name_key, ordinal)).into_iter().flatten().copied();
        let mut hits: Vec<usize> =
            exact.filter(|&rule| !self.is_healed || self.is_forever(rule)).collect();
        self.openings.retain(|opening| opening.until > now);
        let mut counted = usize::MAX;
        for opening in &self.openings {
            let rule = &self.plan.rules[opening.rule];
            let admits = |side: &Option<Selection>, node| {
                side.as_ref().is_none_or(|side| side.admits(node, &self.standings))
            };
            let is_match = (rule.messages.is_empty() || rule.messages.contains(&name_key))
                && admits(&rule.from, from)
                && admits(&rule.to, to)
                && (opening.around.is_empty()
                    || opening.around.iter().any(|&n| n == from || n == to));
            // Openings are sorted by rule, and a rule counts a message once however many are open.
            if !is_match || std::mem::replace(&mut counted, opening.rule) == opening.rule {
                continue;
            }
            self.progress[opening.rule].messages_seen += 1;
            if opening.nth.is_none_or(|nth| nth == self.progress[opening.rule].messages_seen)
                && self.choices.chance(opening.key.and(sending.key), opening.rate)
            {
                hits.push(opening.rule);
            }
        }
        hits
    }

    /// Ends the message rules that are not marked `forever`, and all triggers.
    pub fn heal(&mut self) {
        self.is_healed = true;
        let mut openings = std::mem::take(&mut self.openings);
        openings.retain(|opening| self.is_forever(opening.rule));
        self.openings = openings;
    }

    /// The fault at `place` in the schedule, which `rule` injected, has changed something.
    pub fn took_effect(&mut self, rule: usize, place: usize) {
        self.effects[rule].effective += 1;
        if let Some(schedule) = &mut self.schedule {
            schedule.effective[place] = true;
        }
    }

    /// The faults so far, in a traced run.
    pub fn written(&self) -> &[Fault] {
        self.schedule.as_ref().map_or(&[], |schedule| &schedule.script.faults)
    }

    pub fn take_schedule(&mut self) -> Option<Schedule> {
        let mut schedule = self.schedule.take()?;
        schedule.script.name = "schedule".to_owned();
        schedule.script.window = Some(Span::of_nanos(self.heal_at.as_nanos()));
        schedule.script.settle = Some(Span::of_nanos(self.plan.settle_nanos));
        Some(schedule)
    }

    fn act(&mut self, index: usize, now: Time, moment: Moment, injections: &mut Vec<Injection>) {
        let plan = Arc::clone(&self.plan);
        let rule = &plan.rules[index];
        self.progress[index].firings += 1;
        let key = rule.key.with(self.progress[index].firings);
        let duration = match rule.fault.lasts {
            Some(Lasts::For(span)) => Duration::Nanos(self.draw(span, key.and(FOR))),
            Some(Lasts::Forever) => Duration::Forever,
            None => Duration::UntilHealed,
        };
        let until =
            if let Duration::Nanos(nanos) = duration { Some(now.plus(nanos)) } else { None };
        let watches_target = rule.watch.as_ref().is_some_and(|watch| watch.nodes.is_none());
        let actor = if let Moment::After(point, _) = moment { Some(point.node) } else { None };
        let victims = rule.target.draw(
            &self.choices,
            key.and(TARGET),
            &self.standings,
            actor.filter(|_| watches_target),
        );
        if rule.fault.kind.acts_on_messages() {
            let is_aimed = rule.fault.target.is_some() && !watches_target;
            if !is_aimed || !victims.is_empty() {
                self.open(index, key, until, if is_aimed { victims } else { Vec::new() });
            }
            return;
        }
        for effect in self.effects_of(rule, key, victims) {
            if let Effect::Crash { node, .. } = effect {
                let down = self.standings.iter().filter(|standing| standing.is_down).count();
                if !self.standings[node.index()].is_down && down >= plan.caps[rule.script].down {
                    continue;
                }
            }
            if !self.spend(rule) {
                return;
            }
            if let Effect::Crash { node, .. } = effect {
                self.standings[node.index()].is_down = true;
            }
            self.heal_at = self.heal_at.max(until.unwrap_or(now));
            let injection = Injection { rule: index, index: self.injected, effect, duration };
            self.note(index, || injection.written(moment, &plan.roster));
            injections.push(injection);
        }
    }

    fn open(&mut self, index: usize, key: Key, until: Option<Time>, around: Vec<NodeId>) {
        let rule = &self.plan.rules[index];
        let opening = Opening {
            rule: index,
            key,
            until: until.unwrap_or(Time::NEVER),
            rate: rule.fault.rate.map_or(MILLION, |rate| self.draw_rate(rate, key)),
            nth: rule.fault.nth.map(|nth| self.draw_nth(nth, rule.key)),
            around,
        };
        self.heal_at = self.heal_at.max(until.unwrap_or(Time::ZERO));
        self.openings.insert(self.openings.partition_point(|open| open.rule <= index), opening);
    }

    fn effects_of(&self, rule: &Rule, key: Key, victims: Vec<NodeId>) -> Vec<Effect> {
        let fault = &rule.fault;
        if fault.kind == Kind::Partition {
            return self
                .cut(rule, key.and(SHAPE), victims)
                .map(Effect::Partition)
                .into_iter()
                .collect();
        }
        let effect = |node: NodeId| {
            let key = key.with(node.index() as u64);
            match (fault.kind, fault.mode) {
                (Kind::Crash, _) => Effect::Crash { node, unsynced: fault.unsynced },
                (Kind::Clock, _) => Effect::Clock {
                    node,
                    offset_nanos: fault.offset.map_or(0, |offset| self.draw(offset, key.and(BY))),
                    drift_ppm: fault
                        .drift
                        .map_or(0, |d| self.choices.between(key.and(DRIFT), d.low.0, d.high.0)),
                },
                (_, Some(mode)) => {
                    let by =
                        (mode == DiskMode::Slow).then(|| fault.by.unwrap_or(SLOW_DISK_DEFAULT));
                    Effect::Disk {
                        node,
                        mode,
                        by_nanos: by.map_or(0, |by| self.draw(by, key.and(BY))),
                    }
                }
                _ => Effect::Pause { node },
            }
        };
        victims.into_iter().map(effect).collect()
    }

    fn cut(&self, rule: &Rule, key: Key, victims: Vec<NodeId>) -> Option<Cut> {
        let roster = &self.plan.roster;
        // Clients reach everyone, unless the script names one.
        let all_but = |side: &[NodeId]| -> Vec<NodeId> {
            let has_client = side.iter().any(|&node| roster.is_client(node));
            let others = roster.all().iter().filter(|node| !side.contains(node));
            others.filter(|&node| has_client || !roster.is_client(node)).collect()
        };
        let members = |side: &Selection| side.members(&self.standings);
        if rule.from.is_some() || rule.to.is_some() {
            let (from, to) = (rule.from.as_ref().map(members), rule.to.as_ref().map(members));
            let from = from.unwrap_or_else(|| all_but(to.as_deref().unwrap_or_default()));
            let to = to.unwrap_or_else(|| all_but(&from));
            return (!from.is_empty() && !to.is_empty()).then_some(Cut::OneWay { from, to });
        }
        if !rule.groups.is_empty() {
            let mut groups: Vec<_> = rule.groups.iter().map(members).collect();
            if let [only] = &groups[..] {
                groups.push(all_but(only));
            }
            groups.retain(|group| !group.is_empty());
            return (groups.len() > 1).then_some(Cut::Groups(groups));
        }
        let pattern = match rule.fault.shape {
            Some(Shape::Named(pattern)) => pattern,
            _ if rule.fault.target.is_some() => Pattern::Isolate,
            _ => Pattern::Halves,
        };
        let others = all_but(&victims);
        if others.is_empty() && victims.len() > 1 {
            return Some(Cut::Groups(victims.into_iter().map(|node| vec![node]).collect()));
        }
        divide(pattern, victims, others, &self.choices, key)
    }

    /// Counts a fault as injected, and gives its place in the schedule.
    fn note(&mut self, rule: usize, written: impl FnOnce() -> Fault) -> usize {
        self.effects[rule].injected += 1;
        if let Some(schedule) = &mut self.schedule {
            schedule.script.faults.push(written());
            schedule.effective.push(false);
        }
        self.injected += 1;
        self.injected - 1
    }

    fn spend(&mut self, rule: &Rule) -> bool {
        let has_room = self.spent[rule.script] < self.plan.caps[rule.script].faults;
        self.spent[rule.script] += u64::from(has_room);
        has_room
    }

    fn next_round(&self, rule: &Rule, round: u64, now: Time) -> Option<Time> {
        let next = now.plus(self.draw(rule.fault.every?, rule.key.and(EVERY).with(round)).max(1));
        (next.as_nanos() < self.plan.window_nanos).then_some(next)
    }

    fn is_forever(&self, rule: usize) -> bool {
        self.plan.rules[rule].fault.lasts == Some(Lasts::Forever)
    }

    fn is_lucky(&self, rule: &Rule, key: Key) -> bool {
        rule.fault
            .rate
            .is_none_or(|rate| self.choices.chance(key.and(RATE), self.draw_rate(rate, rule.key)))
    }

    fn draw(&self, span: Span, key: Key) -> i64 {
        span.draw(&self.choices, key, self.plan.window_nanos)
    }

    fn draw_rate(&self, rate: Range<Chance>, key: Key) -> i64 {
        self.choices.between(key.and(RATE), rate.low.0, rate.high.0)
    }

    fn draw_nth(&self, nth: Range<Nth>, key: Key) -> u64 {
        self.choices.between(key.and(NTH), nth.low.0, nth.high.0) as u64
    }
}
