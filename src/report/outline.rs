//! Which few events tell a run's story: the faults, the witness, and what links them.

use std::cmp::Reverse;

use rustc_hash::{FxHashMap, FxHashSet};

use super::sorts::{sort_anywhere, sort_of};
use super::story::{end_of_story, story};
use crate::history::{Event, EventKind, History};
use crate::random::Key;
use crate::results::TracedRun;

/// How many events of each chain of causes are followed, back from the witness and on from a fault.
const CHAIN_MAX: usize = 40;

/// From the most needed to the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Witness,
    Story,
    /// A fault, its beginning or its end.
    Landmark,
    /// A change of state, or a message, a line or a fact of a sort that the run seldom has.
    Turn,
    /// What a fault hit, or a step on the way to the witness.
    Link,
    /// The first of its sort at its node since the last landmark.
    News,
    Repeat,
    /// It comes after the witness.
    Sequel,
}

pub(super) struct Outline<'a> {
    history: &'a History,
    events: &'a [Event],
    partners: Vec<Option<usize>>,
    /// With its distance from what it is needed for.
    ranks: Vec<(Rank, usize)>,
}

fn is_landmark(kind: &EventKind) -> bool {
    use EventKind::*;
    matches!(
        kind,
        Fault { .. } | Repair(_) | Heal | Crash { .. } | Start | Pause | Resume | Panic { .. }
    )
}

/// For a receipt, a loss or a completion, its send or invocation; and the other way round.
fn partners(events: &[Event]) -> Vec<Option<usize>> {
    let (mut partners, mut open) = (vec![None; events.len()], FxHashMap::default());
    for (index, event) in events.iter().enumerate() {
        let (key, opens) = match event.kind {
            EventKind::Send { id, .. } => ((true, id), true),
            EventKind::Receive { id, .. } | EventKind::Lost { id, .. } => ((true, id), false),
            EventKind::Invoke { op, .. } => ((false, op as u64), true),
            EventKind::Complete { op, .. } => ((false, op as u64), false),
            _ => continue,
        };
        if opens {
            open.insert(key, index);
        } else if let Some(&opener) = open.get(&key) {
            partners[index] = Some(opener);
            partners[opener].get_or_insert(index);
        }
    }
    partners
}

fn first_fault(events: &[Event]) -> Option<usize> {
    events.iter().position(|it| is_landmark(&it.kind) && it.kind != EventKind::Heal)
}

impl<'a> Outline<'a> {
    pub fn of(traced: &'a TracedRun) -> Outline<'a> {
        let (events, witness) = (&traced.history.events[..], &traced.witness[..]);
        let mut outline = Outline {
            history: &traced.history,
            events,
            partners: partners(events),
            ranks: Vec::new(),
        };
        outline.rank_by_novelty(witness);
        outline.find_turns(witness);
        outline.find_mentions(traced);
        // The faults nearest to the witness are the likeliest to matter.
        let faults =
            (0..events.len()).filter(|it| matches!(events[*it].kind, EventKind::Fault { .. }));
        let end = end_of_story(events, witness);
        for (nth, fault) in faults.filter(|it| *it < end).rev().take(CHAIN_MAX).enumerate() {
            outline.follow_effects(fault, nth);
        }
        // What came before any fault is seldom the cause, unless there is nothing else.
        let first_fault = first_fault(events);
        for &event in witness.iter().rev().take(CHAIN_MAX).filter(|it| Some(**it) > first_fault) {
            outline.follow_causes(event);
        }
        for event in story(traced) {
            outline.ranks[event] = (Rank::Story, 0);
        }
        for &event in witness {
            outline.ranks[event] = (Rank::Witness, 0);
        }
        outline
    }

    fn rank_by_novelty(&mut self, witness: &[usize]) {
        let events = self.events;
        let end = end_of_story(events, witness);
        let is_anchor =
            |it: &usize| is_landmark(&events[*it].kind) || witness.binary_search(it).is_ok();
        let anchors: Vec<_> = (0..events.len()).filter(is_anchor).collect();
        let mut seen = FxHashSet::default();
        // What a failing run did before any fault is what worked.
        let mut is_disturbed = witness.is_empty();
        for (index, event) in events.iter().enumerate() {
            let next = anchors.partition_point(|anchor| *anchor < index);
            let around = anchors[next.saturating_sub(1)..anchors.len().min(next + 1)].iter();
            let distance = around.map(|anchor| anchor.abs_diff(index)).min().unwrap_or(index);
            self.ranks.push(match &event.kind {
                kind if is_landmark(kind) => {
                    seen.clear();
                    is_disturbed |= *kind != EventKind::Heal;
                    let is_needed =
                        index < end || matches!(kind, EventKind::Heal | EventKind::Fault { .. });
                    (if is_needed { Rank::Landmark } else { Rank::Sequel }, end.abs_diff(index))
                }
                _ if index > end => (Rank::Sequel, index - end),
                // A receipt is shown if its send is.
                EventKind::Receive { .. } => (Rank::Repeat, distance),
                _ if is_disturbed && seen.insert(sort_of(self.history, index)) => {
                    (Rank::News, distance)
                }
                _ => (Rank::Repeat, distance),
            });
        }
    }

    /// They are spread over the run: the first of each sort comes before the second of any.
    fn find_turns(&mut self, witness: &[usize]) {
        const SELDOM: usize = 3;
        let end = end_of_story(self.events, witness);
        let first_fault = first_fault(&self.events[..end]);
        // With no fault, every sort of message would count as new.
        let has_news = first_fault.is_some() || witness.is_empty();
        let mut sorts = FxHashMap::<Key, Vec<usize>>::default();
        for (index, event) in self.events[..end].iter().enumerate() {
            use EventKind::*;
            let is_told = matches!(event.kind, Enter(_) | Log(_) | Note(..) | View(..));
            if is_told || matches!(event.kind, Send { .. } | Vote(..) | Decide(..)) {
                sorts.entry(sort_anywhere(self.history, index)).or_default().push(index);
            }
        }
        for events in sorts.into_values() {
            let is_state = matches!(self.events[events[0]].kind, EventKind::Enter(_));
            let is_new = has_news && Some(events[0]) > first_fault;
            if is_state || (is_new && events.len() <= 4 * SELDOM) {
                let later = events.into_iter().filter(|it| is_state || Some(*it) > first_fault);
                for (nth, event) in
                    later.take(if is_state { usize::MAX } else { SELDOM }).enumerate()
                {
                    let order = if is_state { nth / 4 * 2 } else { 2 * nth + 1 };
                    self.ranks[event] = (Rank::Turn, order * end + event);
                }
            }
        }
    }

    /// The last lines that speak of what the failure's sentence quotes, such as a key. If it quotes a
    /// node's name too, that node's lines are the ones.
    fn find_mentions(&mut self, traced: &TracedRun) {
        const MENTIONS_MAX: usize = 8;
        let (history, end) = (&traced.history, end_of_story(self.events, &traced.witness));
        let quoted = traced.explanation.split('"').skip(1).step_by(2).filter(|it| it.len() > 2);
        let (nodes, terms): (Vec<_>, Vec<_>) =
            quoted.take(16).partition(|it| history.roster.find(it).is_some());
        let is_mention = |event: &usize| matches!(&self.events[*event].kind, EventKind::Log(line) if terms.iter().any(|it| line.contains(it)));
        let (own, others): (Vec<_>, Vec<_>) =
            (0..end).rev().filter(is_mention).partition(|it| nodes.contains(&&*history.who(*it)));
        let mentions = if own.is_empty() { others } else { own };
        for (nth, event) in mentions.into_iter().take(MENTIONS_MAX).enumerate() {
            self.ranks[event] = (Rank::Turn, nth);
        }
    }

    fn link(&mut self, event: usize, distance: usize) {
        self.ranks[event] = self.ranks[event].min((Rank::Link, distance));
    }

    /// Back along a node's own events, and from a receipt to its send.
    fn follow_causes(&mut self, mut event: usize) {
        for distance in 0..CHAIN_MAX {
            let node = self.events[event].node;
            let earlier = match self.events[event].kind {
                EventKind::Receive { .. } => self.partners[event],
                _ => self.events[..event].iter().rposition(|it| {
                    it.node == node
                        && !matches!(it.kind, EventKind::Log(_) | EventKind::Lost { .. })
                }),
            };
            let Some(earlier) = earlier else { return };
            event = earlier;
            if !matches!(self.events[event].kind, EventKind::Send { .. })
                || self.events[event].node != node
            {
                self.link(event, distance);
            }
        }
    }

    /// The step that set a fault off, and the first messages that it cost.
    fn follow_effects(&mut self, fault: usize, distance: usize) {
        let Event { time, node, .. } = self.events[fault];
        let step = self.events[..fault].iter().rposition(|it| !is_landmark(&it.kind));
        if let Some(step) =
            step.filter(|it| self.events[*it].time == time && self.events[*it].node == node)
        {
            self.link(step, distance);
        }
        let after = (fault + 1..self.events.len()).take(2_000);
        let losses = after.filter(|it| matches!(self.events[*it].kind, EventKind::Lost { .. }));
        for (nth, loss) in losses.take(2).collect::<Vec<_>>().into_iter().enumerate() {
            self.link(loss, distance + 8 * nth);
        }
    }

    /// Whether the event is worth showing wherever in the run it is.
    pub fn stands_out(&self, event: usize) -> bool {
        self.ranks[event].0 <= Rank::Turn
    }

    /// The most needed of the events that are `wanted`, such that they and the gaps between them, each
    /// counted as `gap_cost`, come to at most `room`. A message or an operation has both its ends or neither.
    pub fn choose(
        &self,
        room: usize,
        gap_cost: usize,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let wanted: Vec<_> = (0..self.events.len()).filter(|it| is_wanted(*it)).collect();
        if wanted.len() <= room {
            return wanted;
        }
        let mut order: Vec<_> = (0..wanted.len()).collect();
        order.sort_by_key(|place| (self.ranks[wanted[*place]], Reverse(*place)));
        let (mut is_chosen, mut cost) = (vec![false; wanted.len()], gap_cost);
        let mut spent_on = [0; Rank::Sequel as usize + 1];
        for place in order {
            let rank = self.ranks[wanted[place]].0;
            // No rank takes all the room, so that a run of many faults still shows what they did.
            let share = match rank {
                Rank::Witness | Rank::Landmark | Rank::Link => room * 2 / 5,
                Rank::Turn => room * 3 / 10,
                Rank::Story | Rank::News | Rank::Repeat | Rank::Sequel => room,
            };
            if cost + 2 + 2 * gap_cost > room {
                break;
            }
            if spent_on[rank as usize] >= share {
                continue;
            }
            let partner =
                self.partners[wanted[place]].and_then(|it| wanted.binary_search(&it).ok());
            let before = cost;
            for place in [Some(place), partner].into_iter().flatten() {
                if !std::mem::replace(&mut is_chosen[place], true) {
                    let sides = [place.wrapping_sub(1), place + 1]
                        .map(|it| is_chosen.get(it) == Some(&false));
                    cost = cost + 1 + gap_cost * sides.iter().filter(|is_gap| **is_gap).count()
                        - gap_cost;
                }
            }
            spent_on[rank as usize] += cost.saturating_sub(before);
        }
        wanted
            .into_iter()
            .zip(is_chosen)
            .filter_map(|(event, is_chosen)| is_chosen.then_some(event))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::History;
    use crate::{Roster, Time};

    #[test]
    fn lines_about_what_the_sentence_quotes_are_shown() {
        let mut roster = Roster::default();
        let members = roster.add("member", 2, false);
        let line = |nth: usize| Event {
            time: Time::from_nanos(nth as i64),
            node: Some(members.at(nth % 2)),
            kind: EventKind::Log(format!("sets key-{}", if nth / 2 == 100 { 7 } else { 1 })),
        };
        let mut traced =
            TracedRun::new(0, History::new(roster, (0..1_000).map(line).collect()), None);
        traced.witness = vec![999];
        let mut shown = |explanation: &str| {
            traced.explanation = explanation.to_owned();
            let shown = Outline::of(&traced).choose(20, 0, |_| true);
            [200, 201].map(|event| shown.contains(&event))
        };
        assert_eq!(shown("the keys differ"), [false, false]);
        assert_eq!(shown(r#"keys["key-7"] is missing"#), [true, true]);
        assert_eq!(shown(r#"keys["member-2"]["key-7"] is missing"#), [false, true]);
    }
}
