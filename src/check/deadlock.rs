//! Deadlock-freedom: once the faults have healed, all work comes to an end.

use std::collections::{BTreeMap, BTreeSet};

use super::{Checker, Verdict};
use crate::NodeId;
use crate::history::{EventKind, History, Label, Lock, Status, Stop};

/// Checks `deadlock-freedom`: when the run ends, no running node has open work, an open operation or
/// an owner that waits.
///
/// A cycle that the protocol breaks by itself, with a timeout or a detector, is no violation. A node
/// that stays crashed or paused owes nothing. It examines finished work, answered operations and
/// ended waits.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeadlockFreedom;

/// What was still open at the end, each with the event that opened it.
#[derive(Default)]
struct Open<'a> {
    work: BTreeMap<(NodeId, &'a Label), usize>,
    operations: BTreeMap<(NodeId, usize), usize>,
    waits: BTreeMap<(NodeId, &'a Lock), usize>,
    holds: BTreeMap<(NodeId, &'a Lock), usize>,
    finished: u64,
}

/// A waiter's wait, and the hold that is in its way.
#[derive(Clone, Copy)]
struct Edge<'a> {
    waiting: &'a Lock,
    holder: &'a Label,
    events: [usize; 2],
}

impl Checker for DeadlockFreedom {
    fn property(&self) -> &str {
        "deadlock-freedom"
    }

    fn check(&self, history: &History) -> Verdict {
        let mut open = Open::gather(history);
        if open.first().is_some() {
            let out = history.out_at_end();
            open.forget(|node| out[node.index()], false);
        }
        let Some(first) = open.first() else {
            return Verdict::Holds { examined: open.finished };
        };
        if history.stop.is_early() {
            return Verdict::Unknown("the run was cut short with work still open".into());
        }
        let edges = open.edges();
        find_cycle(&edges)
            .map_or_else(|| stuck(history, first, &edges), |cycle| deadlock(history, &cycle))
    }
}

impl<'a> Open<'a> {
    fn gather(history: &'a History) -> Open<'a> {
        let mut open = Open::default();
        for (index, node, kind) in history.by_nodes() {
            let mut ended = None;
            match kind {
                EventKind::Begin { work, .. } => _ = open.work.entry((node, work)).or_insert(index),
                EventKind::Finish { work, .. } => ended = open.work.remove(&(node, work)),
                EventKind::Invoke { op, .. } => _ = open.operations.insert((node, *op), index),
                EventKind::Complete { op, status, .. } => {
                    ended =
                        open.operations.remove(&(node, *op)).filter(|_| *status != Status::Info);
                }
                EventKind::Wait(lock) => _ = open.waits.entry((node, lock)).or_insert(index),
                EventKind::Hold(lock) => {
                    ended = open.waits.remove(&(node, &**lock));
                    open.holds.insert((node, lock), index);
                }
                EventKind::Release(lock) => {
                    ended = open.waits.remove(&(node, &**lock));
                    open.holds.remove(&(node, &**lock));
                }
                EventKind::Crash { .. } => open.forget(|other| other == node, true),
                _ => {}
            }
            open.finished += u64::from(ended.is_some());
        }
        open
    }

    fn forget(&mut self, is_gone: impl Fn(NodeId) -> bool, holds_too: bool) {
        self.work.retain(|(node, _), _| !is_gone(*node));
        self.operations.retain(|(node, _), _| !is_gone(*node));
        self.waits.retain(|(node, _), _| !is_gone(*node));
        self.holds.retain(|(node, _), _| !(holds_too && is_gone(*node)));
    }

    /// A wait says more about the cause than the work that it holds up.
    fn first(&self) -> Option<usize> {
        let work = || self.work.values().chain(self.operations.values()).min();
        self.waits.values().min().or_else(work).copied()
    }

    fn edges(&self) -> BTreeMap<&'a Label, Vec<Edge<'a>>> {
        let mut holders: BTreeMap<&Label, Vec<(&Label, usize)>> = BTreeMap::new();
        for ((_, lock), &hold) in &self.holds {
            holders.entry(&lock.resource).or_default().push((&lock.owner, hold));
        }
        let mut edges: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (&(_, waiting), &wait) in &self.waits {
            for &(holder, hold) in holders.get(&waiting.resource).into_iter().flatten() {
                // An owner that upgrades its own lock waits only for the other holders.
                if *holder != waiting.owner {
                    let edge = Edge { waiting, holder, events: [wait, hold] };
                    edges.entry(&waiting.owner).or_default().push(edge);
                }
            }
        }
        edges
    }
}

/// Depth-first, with its own stack, since a chain of waiters can be as long as the history.
fn find_cycle<'a>(edges: &BTreeMap<&'a Label, Vec<Edge<'a>>>) -> Option<Vec<Edge<'a>>> {
    let mut cleared = BTreeSet::new();
    for &start in edges.keys() {
        let mut path = vec![(start, 0)];
        let mut depth_of = BTreeMap::from([(start, 0)]);
        while let Some((owner, tried)) = path.last_mut() {
            let Some(edge) = edges.get(owner).and_then(|out| out.get(*tried)) else {
                depth_of.remove(owner);
                cleared.insert(*owner);
                path.pop();
                continue;
            };
            *tried += 1;
            if let Some(&depth) = depth_of.get(edge.holder) {
                return Some(
                    path[depth..].iter().map(|(owner, tried)| edges[owner][tried - 1]).collect(),
                );
            }
            if !cleared.contains(edge.holder) {
                depth_of.insert(edge.holder, path.len());
                path.push((edge.holder, 0));
            }
        }
    }
    None
}

fn deadlock(history: &History, cycle: &[Edge]) -> Verdict {
    let step = |edge: &Edge| {
        let Lock { owner, resource } = edge.waiting;
        format!(
            "{owner} waits at {} for {resource}, held by {}",
            history.who(edge.events[0]),
            edge.holder
        )
    };
    let steps: Vec<_> = cycle.iter().map(step).collect();
    let text = format!("a wait-for cycle was never broken: {}", steps.join("; "));
    Verdict::violated("cycle", text, cycle.iter().flat_map(|edge| edge.events))
}

fn stuck(history: &History, first: usize, edges: &BTreeMap<&Label, Vec<Edge>>) -> Verdict {
    let who = history.who(first);
    let blocker = edges.values().flatten().find(|edge| edge.events[0] == first);
    let what = match (&history.events[first].kind, blocker) {
        (EventKind::Wait(lock), Some(edge)) => {
            format!(
                "{} waited at {who} for {}, held by {},",
                lock.owner, lock.resource, edge.holder
            )
        }
        (EventKind::Wait(lock), None) => {
            format!("{} waited at {who} for {}", lock.owner, lock.resource)
        }
        (EventKind::Begin { work, .. }, _) => format!("{who} left {work} unfinished"),
        (EventKind::Invoke { f, .. }, _) => format!("{who} waited for its {f}"),
        _ => unreachable!("only waits, work and operations stay open"),
    };
    let (kind, ending) = match history.stop {
        Stop::Busy => ("livelock", "the time to settle ran out"),
        _ => ("stall", "nothing more could happen"),
    };
    let text = format!("{what} from {} until {ending} at {}", history.when(first), history.end);
    Verdict::violated(kind, text, [first].into_iter().chain(blocker.map(|edge| edge.events[1])))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::notation::{history, violation};

    const CYCLE: [&str; 4] = ["1 a hold s x", "1 b hold t y", "2 b wait s y", "2 a wait t x"];

    #[test]
    fn a_lasting_cycle_across_nodes_is_printed() {
        let bystander = ["0 c hold s z", "0 c wait r z"];
        let violation =
            violation(DeadlockFreedom.check(&history(&[&bystander[..], &CYCLE].concat())));
        assert_eq!(
            violation.explanation,
            "a wait-for cycle was never broken: s waits at b for y, held by t; t waits at a for x, held by s"
        );
        assert_eq!(violation.witness, [2, 3, 4, 5]);
    }

    #[test]
    fn a_cycle_that_the_protocol_breaks_is_accepted() {
        let broken = ["3 a release t x", "3 b release t y", "3 b hold s y"];
        let verdict = DeadlockFreedom.check(&history(&[&CYCLE[..], &broken].concat()));
        assert_eq!(verdict, Verdict::Holds { examined: 2 });
    }

    #[test]
    fn open_work_is_a_stall_or_a_livelock_by_how_the_run_ended() {
        for opening in ["0 a begin x", "0 a invoke read nil", "0 a wait s x"] {
            let mut history = history(&[opening]);
            history.stop = Stop::Idle;
            assert_eq!(violation(DeadlockFreedom.check(&history)).kind, "stall");
            history.stop = Stop::Busy;
            assert_eq!(violation(DeadlockFreedom.check(&history)).kind, "livelock");
            history.stop = Stop::EventLimit(9);
            assert!(matches!(DeadlockFreedom.check(&history), Verdict::Unknown(_)));
        }
    }

    #[test]
    fn a_node_that_stays_out_owes_nothing_but_its_peers_do() {
        let out = ["0 a begin x", "0 b begin x", "1 a crash", "1 b pause"];
        assert_eq!(DeadlockFreedom.check(&history(&out)), Verdict::Holds { examined: 0 });
        let with_peer = history(&[&out[..], &["2 c begin x"]].concat());
        assert_eq!(violation(DeadlockFreedom.check(&with_peer)).witness, [4]);
    }
}
