//! What a task needs when it stands for a process outside the simulator, or conducts such tasks.

use std::time::Duration;

use super::Node;
use crate::history::{EventKind, Stop};
use crate::nemesis::Step;
use crate::sim::agenda::Action;
use crate::sim::data::{Data, Word, fingerprint, preview};
use crate::sim::network::Parcel;
use crate::time::nanos;
use crate::{NodeId, Time};

impl<M: Data> Node<M> {
    fn word(&self, message: &M) -> Word {
        let named = self.handle.shared.namer.as_ref().and_then(|name| name(message));
        named.map_or_else(|| Word::of(message), Word::new)
    }

    /// Like [`send`](Node::send), with this latency instead of the cluster's.
    pub(crate) fn send_with_latency(&self, to: NodeId, message: M, latency: Duration) {
        let parcel = Parcel::new(self.id(), to, self.word(&message), message);
        self.handle.act(|world| {
            let usual =
                std::mem::replace(&mut world.settings.latency, (nanos(latency), nanos(latency)));
            world.send(parcel);
            world.settings.latency = usual;
        });
    }

    /// Sends a message that no script drops, delays or repeats.
    pub(crate) fn send_unharmed(&self, to: NodeId, message: M, latency: Duration) {
        let (from, word) = (self.id(), self.word(&message));
        self.handle.act(|world| {
            let id = world.network.next_id;
            world.network.next_id += 1;
            world.network.sent += 1;
            world.digest(fingerprint(&message));
            let name = word.text.into();
            world.trace(Some(from), || EventKind::Send { id, to, name, body: preview(&message) });
            let mut parcel = Parcel::new(from, to, word, message);
            parcel.header.id = id;
            world.agenda.push(world.now + latency, Action::Deliver(parcel));
            world.reach(from, Step::Send, word);
        });
    }

    pub(crate) fn is_paused(&self, node: NodeId) -> bool {
        self.handle.shared.world.borrow().nodes[node.index()].is_paused()
    }

    pub(crate) fn is_down(&self, node: NodeId) -> bool {
        !self.handle.shared.world.borrow().nodes[node.index()].is_up
    }

    /// Ends the faults now, and tells when the last delayed message arrives.
    pub(crate) fn heal(&self) -> Time {
        let mut world = self.handle.step();
        if !world.is_healed {
            world.director.heal_at = world.now;
            world.heal_if_due();
        }
        world.quiet_from
    }

    /// From here on, the history gets only what checkers need.
    pub(crate) fn stop_tracing(&self) {
        self.handle.shared.world.borrow_mut().recorder.is_traced = false;
    }

    /// Ends the run.
    pub(crate) fn halt(&self) {
        self.handle.shared.world.borrow_mut().stop.get_or_insert(Stop::Finished);
    }

    pub(crate) fn is_over(&self) -> bool {
        self.handle.shared.world.borrow().stop.is_some()
    }
}
