//! Following a plan through one run: when each rule fires, and what it draws.

mod ambush;
#[cfg_attr(not(linux_engine), expect(dead_code))]
mod cues;
mod effects;
mod firing;
mod messages;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use serde::{Deserialize, Serialize};

#[cfg(linux_engine)]
pub(crate) use self::cues::Successor;
use self::cues::{Cue, Cues};
use self::messages::Opening;
pub(crate) use self::messages::{Fate, Sending};
use super::amount::{Chance, Lasts, Nth, Range, Span};
use super::anchors::{Anchor, Rhythm};
use super::fault::Fault;
use super::keyword::Step;
use super::patterns::Matched;
use super::placement::{Opportunity, Site};
use super::plan::{Plan, Rule};
use super::schedule::{Duration, Effect, Effects, Injection, Moment, Schedule};
use super::script::Skip;
use super::select::Standing;
use super::swarm::{Mode, Style, Timing, Variation};
use crate::random::{Choices, Key};
use crate::wording::{Interned, read_interned};
use crate::{NodeId, Time};

const BY: Key = Key::named("by");
const FOR: Key = Key::named("for");
const NTH: Key = Key::named("nth");
const RATE: Key = Key::named("rate");
const TARGET: Key = Key::named("target");

/// A step just taken, after which a fault can strike.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Point {
    pub node: NodeId,
    pub step: Step,
    #[serde(deserialize_with = "read_interned")]
    pub name: Interned,
    pub key: Key,
    /// For a packet, a guess at which message it carries. Otherwise the name's key.
    pub kind: Key,
    /// Whether a crash now could lose records.
    pub has_unsynced: bool,
    /// The patterns that its packet or its line has.
    pub matched: Matched,
}

#[derive(Clone, Copy)]
struct Progress {
    style: Style,
    /// When its time next comes. A call at any other time is left over from before a branch.
    due: Option<Time>,
    /// The node whose steps it counts down, once its aim has found one, and how many are left.
    following: Option<(NodeId, u64)>,
    /// Where and when it is to act, just ahead of a message.
    ambush: Option<(NodeId, Time)>,
    /// How often the rule's time has come, and how often it has acted.
    rounds: u64,
    firings: u64,
    is_armed: bool,
    steps_seen: u64,
    messages_seen: u64,
}

impl Progress {
    const NONE: Progress = Progress {
        style: Style::AS_WRITTEN,
        due: None,
        following: None,
        ambush: None,
        rounds: 0,
        firings: 0,
        is_armed: false,
        steps_seen: 0,
        messages_seen: 0,
    };
}

pub(crate) struct Director {
    plan: Arc<Plan>,
    choices: Choices,
    variation: Variation,
    progress: Vec<Progress>,
    /// The rules that wait for a step.
    armed: Vec<usize>,
    /// The rules that wait for a message to get ahead of.
    lurking: Vec<usize>,
    spent: Vec<u64>,
    openings: Vec<Opening>,
    injected: usize,
    is_healed: bool,
    /// Kept only in a traced run.
    schedule: Option<Schedule>,
    points_seen: FxHashMap<(NodeId, Step, Key), Rhythm>,
    /// By sender, addressee and name.
    rhythms: FxHashMap<(NodeId, NodeId, Key), Rhythm>,
    /// When each node last took each kind of step, for as long as no node has named a state.
    habits: Option<FxHashMap<(NodeId, Step, Key), Time>>,
    /// Kept only in a run that may be taken over, and until it heals.
    cues: Option<Box<Cues>>,
    pub timing: Timing,
    pub standings: Vec<Standing>,
    /// By rule.
    pub effects: Vec<Effects>,
    /// The end of the window, or of the last stated duration.
    pub heal_at: Time,
    /// A program has asked for no faults until then.
    pub quiet_until: Time,
}

impl Director {
    pub fn new(
        plan: Arc<Plan>,
        choices: Choices,
        variation: Variation,
        is_traced: bool,
    ) -> Director {
        Director {
            habits: (variation.mode == Mode::Watchful).then(FxHashMap::default),
            timing: if matches!(variation.mode, Mode::Swarm | Mode::Watchful) {
                plan.timing.varied(&choices)
            } else {
                plan.timing
            },
            cues: None,
            choices,
            variation,
            armed: Vec::new(),
            lurking: Vec::new(),
            progress: vec![Progress::NONE; plan.rules.len()],
            spent: vec![0; plan.caps.len()],
            openings: Vec::new(),
            injected: 0,
            is_healed: false,
            schedule: is_traced.then(Schedule::default),
            points_seen: FxHashMap::default(),
            rhythms: FxHashMap::default(),
            standings: vec![Standing::default(); plan.roster.len()],
            effects: vec![Effects::default(); plan.rules.len()],
            heal_at: Time::from_nanos(plan.window_nanos),
            quiet_until: Time::ZERO,
            plan,
        }
    }

    /// Ends the message rules that are not marked `forever`, and all triggers.
    pub fn heal(&mut self) {
        (self.is_healed, self.cues) = (true, None);
        let mut openings = std::mem::take(&mut self.openings);
        openings.retain(|opening| self.is_forever(opening.rule));
        self.openings = openings;
    }

    /// As `heal`, and no message is touched any more either.
    pub fn retire(&mut self) {
        self.heal();
        self.openings.clear();
    }

    /// The fault at `place` in the schedule, which `rule` injected, has changed something.
    pub fn took_effect(&mut self, rule: usize, place: usize) {
        self.effects[rule].effective += 1;
        if let Some(schedule) = &mut self.schedule {
            schedule.effective[place] = true;
        }
    }

    pub fn has_injected(&self) -> bool {
        self.injected > 0
    }

    /// The faults so far, in a traced run.
    pub fn written(&self) -> &[Fault] {
        self.schedule.as_ref().map_or(&[], |schedule| &schedule.script.faults)
    }

    pub fn take_schedule(&mut self) -> Option<Schedule> {
        let mut schedule = self.schedule.take()?;
        schedule.script.name = Schedule::NAME.to_owned();
        schedule.script.window = Some(Span::of_nanos(self.heal_at.as_nanos()));
        schedule.script.settle = Some(Span::of_nanos(self.plan.settle_nanos));
        schedule.script.extreme_latency = self.timing.is_extreme;
        schedule.script.shuffle_tasks = self.timing.is_shuffled;
        schedule.script.thread_priorities = self.timing.is_prioritised;
        schedule.script.max_down = self.plan.max_down();
        schedule.script.buggify = self.plan.buggifies;
        schedule.script.enosys = self.plan.lacks_unmodelled_calls;
        schedule.script.skips.clone_from(&self.plan.skips);
        Some(schedule)
    }

    /// Whether the node is to take an optional step that it reaches for the nth time.
    pub fn allows(&mut self, node: NodeId, point: &'static str, nth: u64) -> bool {
        let is_allowed = !self.plan.skipped.contains(&(node, Key::named(point), nth));
        self.note_cue(|| Cue::Optional { node, point, nth, is_allowed });
        if let Some(schedule) = self.schedule.as_mut().filter(|_| is_allowed) {
            schedule.optional.push(Skip {
                node: self.plan.roster.name(node),
                point: point.to_owned(),
                nth: vec![nth],
            });
        }
        is_allowed
    }

    fn act(&mut self, index: usize, now: Time, moment: Moment, injections: &mut Vec<Injection>) {
        let plan = Arc::clone(&self.plan);
        let rule = &plan.rules[index];
        self.progress[index].firings += 1;
        if now < self.quiet_until && !rule.fault.acts_on_messages() {
            return;
        }
        let key = rule.key.with(self.progress[index].firings);
        let duration = match rule.fault.lasts {
            Some(Lasts::For(span)) => {
                Duration::Nanos(self.draw(span, key.and(FOR)) / self.progress[index].style.brevity)
            }
            Some(Lasts::Forever) => Duration::Forever,
            None => Duration::UntilHealed,
        };
        let until =
            if let Duration::Nanos(nanos) = duration { Some(now.plus(nanos)) } else { None };
        let actor = moment.actor();
        let watches_target = rule.cue.as_ref().map_or(actor.is_some(), |cue| cue.nodes.is_none());
        let tagged = || {
            let tagged = self.standings.iter().position(|node| node.tags != 0);
            tagged.filter(|_| self.progress[index].style.is_for_tagged).map(NodeId::new)
        };
        let victims = rule.target.draw(
            &self.choices,
            key.and(TARGET),
            &self.standings,
            actor.filter(|_| watches_target).or_else(tagged),
        );
        if rule.fault.acts_on_messages() {
            let is_aimed = match rule.fault.kind {
                super::Kind::Lie => rule.fault.target.is_some() || rule.from.is_none(),
                _ => rule.fault.target.is_some() && !watches_target,
            };
            if !is_aimed || !victims.is_empty() {
                self.open(index, key, until, if is_aimed { victims } else { Vec::new() });
            }
            return;
        }
        for effect in self.effects_of(rule, key, victims) {
            if let Effect::Crash { node, .. } | Effect::Halt { node, .. } = effect {
                let down = self.standings.iter().filter(|standing| standing.is_down).count();
                if !self.standings[node.index()].is_down && down >= plan.caps[rule.script].down {
                    continue;
                }
            }
            if !self.spend(rule) {
                return;
            }
            if let Effect::Crash { node, .. } | Effect::Halt { node, .. } = effect {
                self.standings[node.index()].is_down = true;
            }
            self.heal_at = self.heal_at.max(until.unwrap_or(now));
            let injection = Injection { rule: index, index: self.injected, effect, duration };
            self.note(index, moment.anchor(), || {
                injection.written(&rule.fault, moment, &plan.roster)
            });
            injections.push(injection);
        }
    }

    /// Lists a place for exploration, in a traced run.
    fn offer(&mut self, site: Site, ordinal: u64, time: Time) {
        if let Some(schedule) = self.schedule.as_mut().filter(|_| !self.is_healed) {
            let is_after_last_rule = self.effects.last().is_some_and(|last| last.injected > 0);
            schedule.opportunities.push(Opportunity { site, time, ordinal, is_after_last_rule });
        }
    }

    /// Counts a fault as injected, and gives its place in the schedule.
    fn note(
        &mut self,
        rule: usize,
        anchor: Option<Anchor>,
        written: impl FnOnce() -> Fault,
    ) -> usize {
        self.effects[rule].injected += 1;
        if let Some(schedule) = &mut self.schedule {
            schedule.script.faults.push(written());
            schedule.effective.push(false);
            schedule.anchors.push(anchor);
        }
        self.injected += 1;
        self.injected - 1
    }

    fn spend(&mut self, rule: &Rule) -> bool {
        let is_spent =
            matches!(self.variation.mode, Mode::Sparse(faults) if self.injected as u64 >= faults);
        let has_room = !is_spent && self.spent[rule.script] < self.plan.caps[rule.script].faults;
        self.spent[rule.script] += u64::from(has_room);
        has_room
    }

    /// Whether a rule in this style leaves the node alone, for another that has a tag.
    fn passes_over(&self, style: Style, node: NodeId) -> bool {
        style.is_for_tagged
            && self.standings[node.index()].tags == 0
            && self.standings.iter().any(|node| node.tags != 0)
    }

    fn is_forever(&self, rule: usize) -> bool {
        self.plan.rules[rule].fault.lasts == Some(Lasts::Forever)
    }

    fn draw(&self, span: Span, key: Key) -> i64 {
        span.draw(&self.choices, key, self.plan.window_nanos)
    }

    fn draw_delay(&self, rule: usize, by: Span, key: Key) -> i64 {
        let draws = if self.progress[rule].style.is_slow { 4 } else { 0 };
        (0..draws).map(|again| self.draw(by, key.with(again))).fold(self.draw(by, key), i64::max)
    }

    fn draw_rate(&self, rate: Range<Chance>, key: Key) -> i64 {
        self.choices.between(key.and(RATE), rate.low.0, rate.high.0)
    }

    fn draw_nth(&self, rule: usize, nth: Range<Nth>, key: Key) -> u64 {
        let counted = self.plan.census.get().and_then(|census| census.steps.get(rule)).copied();
        // Steps that only faults bring about, or that could not be counted, are aimed at on every scale.
        let any_scale = || 4 << self.choices.below(key.and(NTH).with(0), 11);
        nth.draw(
            &self.choices,
            key.and(NTH),
            counted.filter(|it| *it > 0).unwrap_or_else(any_scale),
        )
    }

    /// By rule, the steps that a run in [`Mode::Census`] has counted.
    pub fn census(&self) -> Vec<u64> {
        let is_taken = self.variation.mode == Mode::Census;
        self.progress.iter().filter(|_| is_taken).map(|progress| progress.steps_seen).collect()
    }
}
