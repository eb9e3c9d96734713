//! Telling the history when the network or a disk steps outside what the workload counts on.

use super::world::World;
use crate::history::EventKind;
use crate::{NodeId, Time};

impl World {
    /// It records nothing unless the workload states its bounds.
    pub(super) fn breach(&mut self, node: NodeId, what: &'static str) {
        if self.settings.delay_bound.is_some() {
            self.record(Some(node), EventKind::OutOfBounds(what.into()));
        }
    }

    pub(super) fn judge_transit(&mut self, from: NodeId, arrival: Time) {
        if self.settings.delay_bound.is_some_and(|bound| arrival > self.now.plus(bound)) {
            self.breach(from, "a message is late");
        }
    }
}
