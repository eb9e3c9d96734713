//! The queue of things that are due to happen.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::network::Parcel;
use crate::{NodeId, Time};

pub(super) enum Action {
    /// The fault at this place in `World::faults` ends.
    EndFault(usize),
    /// The rule's time has come.
    Fire(usize),
    Heal,
    Boot(NodeId),
    Deliver(Box<Parcel>),
    /// A frame of a rendezvous arrives.
    Frame(Box<Parcel>),
    Reconnect(NodeId, NodeId),
    Synced {
        node: NodeId,
        incarnation: u32,
        records: usize,
    },
    Alarm(NodeId),
    /// A wait in true time is over.
    Wake(Box<std::task::Waker>),
}

impl Action {
    /// Within one instant. Faults come first, so that a stored schedule, which queues its faults at
    /// other times than the script did, still gives the same order.
    fn rank(&self) -> u64 {
        match self {
            Action::EndFault(_) => 0,
            Action::Fire(_) => 1,
            Action::Heal => 2,
            Action::Boot(_)
            | Action::Deliver(_)
            | Action::Frame(_)
            | Action::Wake(_)
            | Action::Reconnect(..)
            | Action::Synced { .. } => 3,
            Action::Alarm(_) => 4,
        }
    }
}

struct Entry {
    time: Time,
    /// The rank, then a sequence number, so that the heap's internals never decide an order.
    order: u64,
    action: Action,
}

impl Ord for Entry {
    #[inline]
    fn cmp(&self, other: &Entry) -> Ordering {
        // As one number, the comparison has no branch to mispredict.
        let place = |entry: &Entry| (entry.time.as_nanos() as u128) << 64 | u128::from(entry.order);
        place(other).cmp(&place(self))
    }
}

impl PartialOrd for Entry {
    #[inline]
    fn partial_cmp(&self, other: &Entry) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Entry) -> bool {
        self.order == other.order
    }
}

impl Eq for Entry {}

pub(super) struct Agenda {
    heap: BinaryHeap<Entry>,
    sequence: u64,
    alarms: usize,
}

impl Agenda {
    pub fn with_capacity(capacity: usize) -> Agenda {
        Agenda { heap: BinaryHeap::with_capacity(capacity), sequence: 0, alarms: 0 }
    }

    #[inline]
    pub fn push(&mut self, time: Time, action: Action) {
        self.sequence += 1;
        self.alarms += usize::from(matches!(action, Action::Alarm(_)));
        self.heap.push(Entry { time, order: action.rank() << 60 | self.sequence, action });
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Time, Action)> {
        let Entry { time, action, .. } = self.heap.pop()?;
        self.alarms -= usize::from(matches!(action, Action::Alarm(_)));
        Some((time, action))
    }

    /// The rule that is next, if its time is `now`.
    pub fn pop_rule(&mut self, now: Time) -> Option<usize> {
        match *self.heap.peek()? {
            Entry { time, action: Action::Fire(rule), .. } if time <= now => {
                self.heap.pop();
                Some(rule)
            }
            _ => None,
        }
    }

    #[inline]
    pub fn next_time(&self) -> Time {
        self.heap.peek().map_or(Time::NEVER, |entry| entry.time)
    }

    /// Alarms must be kept.
    pub fn retain(&mut self, is_kept: impl Fn(&Action) -> bool) {
        self.heap.retain(|entry| is_kept(&entry.action));
    }

    /// Alarms stay queued after their timers are cancelled, so they are no sign of life.
    pub fn has_only_alarms(&self) -> bool {
        self.heap.len() == self.alarms
    }
}
