//! Faults on single messages.

use std::sync::Arc;

use super::{BY, Cue, Director};
use crate::nemesis::fault::Fault;
use crate::nemesis::keyword::Kind;
use crate::nemesis::lies::{self, Lie, Saying};
use crate::nemesis::patterns::Matched;
use crate::nemesis::placement::Site;
use crate::nemesis::select::Selection;
use crate::nemesis::shorthand::Names;
use crate::nemesis::swarm::Mode;
use crate::random::{Key, MILLION};
use crate::{NodeId, Time};

/// A message about to leave.
#[derive(Clone)]
pub(crate) struct Sending {
    pub from: NodeId,
    pub to: NodeId,
    pub name: &'static str,
    pub name_key: Key,
    /// As for a [`Point`](super::Point).
    pub kind: Key,
    /// Its place among the messages of its name on its link, from 1.
    pub ordinal: u64,
    /// The name of draws about this one message.
    pub key: Key,
    /// A message that is lost anyway counts as a match, but no fault is spent on it.
    pub is_lost: bool,
    pub can_duplicate: bool,
    pub can_reset: bool,
    pub matched: Matched,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Fate {
    pub is_dropped: bool,
    /// It is lost, and its connection is reset.
    pub is_reset: bool,
    pub delay_nanos: i64,
    /// The extra delay of each copy.
    pub copies: Vec<i64>,
    pub lie: Option<Lie>,
}

/// A stretch of time in which a message rule applies.
pub(super) struct Opening {
    pub rule: usize,
    key: Key,
    until: Time,
    rate: i64,
    nth: Option<u64>,
    /// If not empty, only messages to or from these nodes match.
    around: Vec<NodeId>,
}

impl Director {
    #[inline]
    pub fn watches_messages(&self) -> bool {
        let counts_all = self.schedule.is_some() || self.cues.is_some();
        !self.openings.is_empty() || !self.plan.exact.is_empty() || counts_all
    }

    /// Decides what befalls a message.
    #[inline]
    pub fn intercept(&mut self, sending: &Sending, now: Time) -> Fate {
        self.note_standings();
        let fate = self.decide(sending, now);
        self.note_cue(|| Cue::Message(sending.clone(), fate.clone()));
        fate
    }

    fn decide(&mut self, sending: &Sending, now: Time) -> Fate {
        let Sending { from, to, name, ordinal, .. } = *sending;
        if self.plan.roster.is_spared(from) || self.plan.roster.is_spared(to) {
            return Fate::default();
        }
        self.offer(Site::Message { from, to, name }, ordinal, now);
        let sort = |pattern: Matched| (from, to, pattern.key(sending.name_key));
        if self.schedule.is_some() {
            for pattern in sending.matched.each() {
                self.rhythms.entry(sort(pattern)).or_default().beat(now);
            }
        }
        let mut hits = self.rules_matching(sending, now);
        let mut fate = Fate::default();
        if sending.is_lost || hits.is_empty() || now < self.quiet_until {
            return fate;
        }
        let plan = Arc::clone(&self.plan);
        // A dropped message cannot also be delayed, so resets and drops go first.
        hits.sort_by_key(|&index| {
            let kind = plan.rules[index].fault.kind;
            (kind != Kind::Reset, kind != Kind::Drop)
        });
        for index in hits {
            let rule = &plan.rules[index];
            let is_possible = match rule.fault.kind {
                Kind::Duplicate => sending.can_duplicate,
                Kind::Reset => sending.can_reset,
                Kind::Lie => fate.lie.is_none(),
                _ => true,
            };
            if fate.is_dropped || fate.is_reset || !is_possible || !self.spend(rule) {
                continue;
            }
            let rhythm = self.rhythms.get(&sort(rule.pattern)).copied().unwrap_or_default();
            let anchor = rhythm.anchor();
            let ordinal = if rule.pattern == Matched::NONE { ordinal } else { rhythm.count };
            if rule.fault.kind == Kind::Lie {
                let pick =
                    lies::pick(&rule.fault, rule.sayings.len(), rule.key, sending, &self.choices);
                let (name, saying) = &rule.sayings[pick];
                let place = self.note(index, anchor, || Fault {
                    say: Some(Names::one(name)),
                    ..sending.written(&rule.fault, ordinal, 0, &plan.roster)
                });
                fate.is_dropped = *saying == Saying::Silence;
                fate.lie = Some(Lie { saying: *saying, rule: index, place });
                continue;
            }
            let by = rule
                .fault
                .by
                .map_or(0, |by| self.draw_delay(index, by, rule.key.and(BY).and(sending.key)));
            match rule.fault.kind {
                Kind::Drop => fate.is_dropped = true,
                Kind::Reset => fate.is_reset = true,
                Kind::Delay => fate.delay_nanos = fate.delay_nanos.saturating_add(by),
                _ => fate.copies.push(by),
            }
            let place = self
                .note(index, anchor, || sending.written(&rule.fault, ordinal, by, &plan.roster));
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
        self.openings.retain(|opening| {
            opening.until > now
                && opening.nth.is_none_or(|nth| self.progress[opening.rule].messages_seen < nth)
        });
        let kind = if self.variation.mode == Mode::Watchful { sending.kind } else { name_key };
        let mut counted = usize::MAX;
        for opening in &self.openings {
            let rule = &self.plan.rules[opening.rule];
            let admits = |side: &Option<Selection>, node| {
                side.as_ref().is_none_or(|side| side.admits(node, &self.standings))
            };
            let is_match = (rule.messages.is_empty() || rule.messages.contains(&name_key))
                && self.progress[opening.rule].style.is_about(kind)
                && sending.matched.includes(rule.pattern)
                && admits(&rule.from, from)
                && admits(&rule.to, to)
                && (opening.around.is_empty()
                    || opening
                        .around
                        .iter()
                        .any(|&n| n == from || (n == to && rule.fault.kind != Kind::Lie)));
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

    pub(super) fn open(
        &mut self,
        index: usize,
        key: Key,
        until: Option<Time>,
        around: Vec<NodeId>,
    ) {
        let rule = &self.plan.rules[index];
        let style = self.progress[index].style;
        // A burst comes more often instead. Beyond one half, a rate would only stop all progress.
        let boost = if until.is_none() {
            style.pace * if style.focus.is_some() { 4 } else { 1 }
        } else {
            1
        };
        let boosted = |rate: i64| (rate * boost).min(MILLION / 2).max(rate);
        let opening = Opening {
            rule: index,
            key,
            until: until.unwrap_or(Time::NEVER),
            rate: rule.fault.rate.map_or(MILLION, |rate| boosted(self.draw_rate(rate, key))),
            nth: rule.fault.nth.map(|nth| self.draw_nth(index, nth, rule.key)),
            around,
        };
        self.heal_at = self.heal_at.max(until.unwrap_or(Time::ZERO));
        self.openings.insert(self.openings.partition_point(|open| open.rule <= index), opening);
    }
}
