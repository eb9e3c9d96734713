//! Timers. They are kept by each node's own clock, so skew moves them, and only a node's earliest has
//! a place in the agenda, so cancelling one costs the agenda nothing.

use std::task::Waker;

use super::agenda::Action;
use super::clock::Face;
use super::world::World;
use crate::{NodeId, Time};

/// A timer's deadline on its face, and a number that orders equal deadlines.
pub(super) type TimerId = (Time, u64);

pub(super) struct Timers {
    /// By face, earliest first.
    sets: [Vec<(TimerId, Waker)>; 2],
    /// When the node's alarm in the agenda is due. Any other alarm of the node is stale.
    alarm: Time,
}

impl Default for Timers {
    fn default() -> Timers {
        Timers { sets: Default::default(), alarm: Time::NEVER }
    }
}

#[inline]
fn find(set: &[(TimerId, Waker)], id: TimerId) -> Option<usize> {
    // Most nodes have a timer or two, for which a search by halves is the slower.
    if set.len() <= 8 {
        return set.iter().position(|(other, _)| other.1 == id.1);
    }
    set.binary_search_by_key(&id, |(id, _)| *id).ok()
}

impl World {
    pub(super) fn set_timer(
        &mut self,
        node: NodeId,
        face: Face,
        deadline: Time,
        waker: &Waker,
    ) -> TimerId {
        let id = (deadline, self.steps);
        let state = &mut self.nodes[node.index()];
        let set = &mut state.timers.sets[face as usize];
        if set.last().is_none_or(|((last, _), _)| *last <= deadline) {
            set.push((id, waker.clone()));
        } else {
            set.insert(
                set.partition_point(|((other, _), _)| *other <= deadline),
                (id, waker.clone()),
            );
        }
        self.timers_set += 1;
        if state.clock.when(face, deadline) < state.timers.alarm {
            self.set_alarm(node);
        }
        id
    }

    /// Whether the timer has yet to fire. If so, it will wake `waker`.
    pub(super) fn keep_timer(
        &mut self,
        node: NodeId,
        face: Face,
        id: TimerId,
        waker: &Waker,
    ) -> bool {
        let set = &mut self.nodes[node.index()].timers.sets[face as usize];
        find(set, id).map(|position| set[position].1.clone_from(waker)).is_some()
    }

    pub(super) fn cancel_timer(&mut self, node: NodeId, face: Face, id: TimerId) {
        let set = &mut self.nodes[node.index()].timers.sets[face as usize];
        if let Some(position) = find(set, id) {
            // Swapping it to the end avoids a call to `memmove` for what is usually one element.
            for later in position + 1..set.len() {
                set.swap(later - 1, later);
            }
            set.pop();
            self.timers_set -= 1;
        }
    }

    pub(super) fn cancel_timers(&mut self, node: NodeId) {
        for set in &mut self.nodes[node.index()].timers.sets {
            self.timers_set -= set.len();
            set.clear();
        }
    }

    /// Makes sure that an alarm rings no later than the node's earliest timer.
    pub(super) fn set_alarm(&mut self, node: NodeId) {
        let state = &mut self.nodes[node.index()];
        for face in [Face::Monotonic, Face::Wall] {
            let Some(((deadline, _), _)) = state.timers.sets[face as usize].first() else {
                continue;
            };
            let due = state.clock.when(face, *deadline).max(self.now);
            if due < state.timers.alarm {
                state.timers.alarm = due;
                self.agenda.push(due, Action::Alarm(node));
            }
        }
    }

    pub(super) fn ring_alarm(&mut self, node: NodeId, due: Time) {
        let state = &mut self.nodes[node.index()];
        if state.timers.alarm != due {
            return;
        }
        state.timers.alarm = Time::NEVER;
        for face in [Face::Monotonic, Face::Wall] {
            let state = &mut self.nodes[node.index()];
            let reading = state.clock.read(face, self.now);
            let set = &mut state.timers.sets[face as usize];
            let due = set.iter().take_while(|((deadline, _), _)| *deadline <= reading).count();
            if due > 0 {
                for (_, waker) in set.drain(..due) {
                    waker.wake();
                }
                self.timers_set -= due;
                self.touch_clock(node, face);
            }
        }
        self.set_alarm(node);
    }
}
