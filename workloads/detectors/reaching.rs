//! The reaching-edge detector, as far as the counterexample to it describes it.

use std::collections::BTreeSet;

use super::site::Site;
use super::wire::{Message, Process, ReachingEdge, Request, Resource, Txn};

impl Site {
    pub fn on_block(&self, Request { process, resource, .. }: Request) {
        let edges = BTreeSet::from([(resource, self.post.node.now())]);
        self.post
            .send(process.site, Message::Edges { txn: process.txn, edges, is_inherited: false });
        for Request { process: holder, .. } in &self.locks[&resource].holders {
            self.post.send(holder.site, Message::Inherit { holder: holder.txn, waiter: process });
        }
    }

    pub fn bequeath(&self, holder: Txn, waiter: Process) {
        if let Some(running) = self.running.get(&holder).filter(|it| !it.edges.is_empty()) {
            let edges = running.edges.clone();
            self.post
                .send(waiter.site, Message::Edges { txn: waiter.txn, edges, is_inherited: true });
        }
    }

    pub fn tell_waiters(&self, resource: Resource, edges: &BTreeSet<ReachingEdge>) {
        for request in self.locks.get(&resource).into_iter().flat_map(|lock| &lock.queue) {
            let (Process { txn, site }, edges) = (request.process, edges.clone());
            self.post.send(site, Message::Edges { txn, edges, is_inherited: false });
        }
    }

    pub fn on_edges(&mut self, txn: Txn, edges: BTreeSet<ReachingEdge>, is_inherited: bool) {
        let Some(running) = self.running.get_mut(&txn) else { return };
        let Some(asked_at) = running.asked_at else { return };
        let restamps = is_inherited && self.post.settings.as_printed;
        let edges =
            edges.into_iter().map(|(it, time)| (it, if restamps { asked_at } else { time }));
        let edges: BTreeSet<_> = edges.filter(|edge| running.edges.insert(*edge)).collect();
        let held = &running.front.held;
        let is_mine = |&(resource, time): &ReachingEdge| {
            held.iter().any(|(request, since)| request.resource == resource && *since < time)
        };
        if edges.iter().any(is_mine) {
            self.post.declare(txn, &[]);
        } else if !edges.is_empty() {
            for &(Request { resource, .. }, _) in held {
                self.post.send(resource.site, Message::Upstream { resource, edges: edges.clone() });
            }
        }
    }
}
