//! Timers. They are kept by each node's own clock, so skew moves them, and only a node's earliest has
//! a place in the agenda, so cancelling one costs the agenda nothing.

use std::collections::VecDeque;
use std::task::Waker;

use super::agenda::Action;
use super::clock::Face;
use super::world::World;
use crate::{NodeId, Time};

/// A timer's deadline on its face, and a number that orders equal deadlines.
pub(super) type TimerId = (Time, u64);

pub(super) struct Timers {
    /// By face, earliest first.
    sets: [VecDeque<(TimerId, Waker)>; 2],
    /// When the node's alarm in the agenda is due. Any other alarm of the node is stale.
    alarm: Time,
}

impl Default for Timers {
    fn default() -> Timers {
        Timers { sets: Default::default(), alarm: Time::NEVER }
    }
}

impl Timers {
    fn find(&self, face: Face, id: TimerId) -> Result<usize, usize> {
        self.sets[face as usize].binary_search_by_key(&id, |(id, _)| *id)
    }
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
        let position = state.timers.find(face, id).unwrap_or_else(|position| position);
        state.timers.sets[face as usize].insert(position, (id, waker.clone()));
        self.timers_set += 1;
        if position == 0 {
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
        let timers = &mut self.nodes[node.index()].timers;
        timers
            .find(face, id)
            .map(|position| timers.sets[face as usize][position].1.clone_from(waker))
            .is_ok()
    }

    pub(super) fn cancel_timer(&mut self, node: NodeId, face: Face, id: TimerId) {
        let timers = &mut self.nodes[node.index()].timers;
        if let Ok(position) = timers.find(face, id) {
            timers.sets[face as usize].remove(position);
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
            let Some(((deadline, _), _)) = state.timers.sets[face as usize].front() else {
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
            let due = set.partition_point(|((deadline, _), _)| *deadline <= reading);
            set.drain(..due).for_each(|(_, waker)| waker.wake());
            if due > 0 {
                self.timers_set -= due;
                self.touch_clock(node, face);
            }
        }
        self.set_alarm(node);
    }
}
