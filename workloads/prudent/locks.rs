//! A site's lock table: shared and exclusive locks, granted in order of asking.

use rustc_hash::FxHashMap;

use super::wire::{Step, Txn};

#[derive(Clone, Copy)]
struct Request {
    txn: Txn,
    is_write: bool,
}

/// A request is granted once it conflicts with none before it in its item's queue.
#[derive(Default)]
pub struct Locks {
    queues: FxHashMap<u32, Vec<Request>>,
    waiting: FxHashMap<Txn, u32>,
}

pub enum Answer {
    Granted,
    Queued,
    /// It would have closed a wait-for cycle.
    Refused,
}

fn blockers(queue: &[Request], txn: Txn) -> impl Iterator<Item = Txn> {
    let is_write = queue.iter().any(|it| it.txn == txn && it.is_write);
    let earlier = queue.iter().take_while(move |it| it.txn != txn);
    earlier.filter(move |it| is_write || it.is_write).map(|it| it.txn)
}

impl Locks {
    pub fn request(&mut self, txn: Txn, step: Step) -> Answer {
        let queue = self.queues.entry(step.item).or_default();
        queue.push(Request { txn, is_write: step.delta.is_some() });
        let mut reached: Vec<_> = blockers(queue, txn).collect();
        if reached.is_empty() {
            return Answer::Granted;
        }
        let mut next = 0;
        while let Some(&other) = reached.get(next) {
            if other == txn {
                self.queues.get_mut(&step.item).and_then(Vec::pop);
                return Answer::Refused;
            }
            for blocker in self
                .waiting
                .get(&other)
                .into_iter()
                .flat_map(|it| blockers(&self.queues[it], other))
            {
                if !reached.contains(&blocker) {
                    reached.push(blocker);
                }
            }
            next += 1;
        }
        self.waiting.insert(txn, step.item);
        Answer::Queued
    }

    /// Gives the transactions whose waits this ends.
    pub fn release(&mut self, txn: Txn, steps: &[Step]) -> Vec<Txn> {
        let mut granted = Vec::new();
        self.waiting.remove(&txn);
        for Step { item, .. } in steps {
            let Some(queue) = self.queues.get_mut(item) else { continue };
            queue.retain(|request| request.txn != txn);
            for &Request { txn: other, .. } in queue.iter() {
                if self.waiting.get(&other) == Some(item) && blockers(queue, other).next().is_none()
                {
                    self.waiting.remove(&other);
                    granted.push(other);
                }
            }
        }
        granted
    }
}
