//! The central detector: it merges the controllers' latest reports, and may confirm what it sees.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use misrule::{Node, NodeId};

use super::wire::{Lock, Message, Post, Request, Txn};
use super::{Kind, Mode, Settings, budget};

/// A queued request, and a granted one that is in its way.
type Edge = (Request, Request);

struct Central {
    post: Post,
    reports: BTreeMap<NodeId, Vec<Lock>>,
    /// Old reports still show the cycles of these, so they are left out.
    victims: BTreeSet<Txn>,
    /// Each cycle under confirmation, with the transactions that have yet to say yes.
    rounds: BTreeMap<u64, (Vec<Txn>, BTreeSet<Txn>)>,
    last_round: u64,
}

pub async fn run(node: Node<Message>, kind: Kind, settings: Settings) {
    let period = settings.period;
    let mut central = Central {
        post: Post { node: node.clone(), kind, settings },
        reports: BTreeMap::new(),
        victims: BTreeSet::new(),
        rounds: BTreeMap::new(),
        last_round: 0,
    };
    let mut due = node.monotonic() + period * 3 / 4;
    loop {
        match node.timeout_at(due, node.recv()).await {
            Some((site, Message::Report(locks))) => _ = central.reports.insert(site, locks),
            Some((_, Message::Answer { round, txn, is_yes })) => {
                central.on_answer(round, txn, is_yes)
            }
            Some(_) => {}
            None => {
                central.search();
                due = node.monotonic() + period;
            }
        }
    }
}

impl Central {
    fn search(&mut self) {
        let mut edges: Vec<Edge> = Vec::new();
        for Lock { holders, queue } in self.reports.values().flatten() {
            edges.extend(queue.iter().flat_map(|wait| holders.iter().map(|hold| (*wait, *hold))));
        }
        edges.retain(|(wait, _)| !self.victims.contains(&wait.process.txn));
        // The youngest member of a cycle is its victim.
        let waiters: BTreeSet<_> = edges.iter().map(|(wait, _)| wait.process.txn).collect();
        for victim in waiters.into_iter().rev() {
            match cycle_through(victim, &edges) {
                Some(cycle) if self.post.kind == Kind::Confirm => self.confirm(&cycle),
                Some(cycle) => self.declare(&members(&cycle)),
                None => {}
            }
            edges.retain(|(wait, _)| wait.process.txn != victim);
        }
    }

    fn confirm(&mut self, cycle: &[Edge]) {
        let holds = cycle.iter().map(|(_, hold)| hold);
        let pairs: Vec<_> = holds.zip(cycle.iter().cycle().skip(1).map(|(wait, _)| wait)).collect();
        if pairs.iter().any(|(hold, wait)| hold.stamp > wait.stamp) {
            return;
        }
        self.last_round += 1;
        let (round, members) = (self.last_round, members(cycle));
        self.rounds.insert(round, (members.clone(), members.into_iter().collect()));
        for (hold, wait) in pairs {
            let stamp = if self.post.settings.as_printed { wait.stamp } else { hold.stamp };
            let (txn, held) = (hold.process.txn, hold.resource);
            self.post.count(budget::CONFIRMATIONS);
            self.post.send(wait.stamp.1, Message::Confirm { round, txn, held, stamp });
        }
    }

    fn on_answer(&mut self, round: u64, txn: Txn, is_yes: bool) {
        let Some((cycle, mut silent)) = self.rounds.remove(&round).filter(|_| is_yes) else {
            return;
        };
        silent.remove(&txn);
        let is_broken = self.post.settings.mode == Mode::Resolve
            && cycle.iter().any(|member| self.victims.contains(member));
        if !silent.is_empty() {
            self.rounds.insert(round, (cycle, silent));
        } else if !is_broken && !self.victims.contains(&cycle[0]) {
            self.declare(&cycle);
        }
    }

    fn declare(&mut self, cycle: &[Txn]) {
        self.victims.insert(cycle[0]);
        self.post.declare(cycle[0], cycle);
    }
}

fn members(cycle: &[Edge]) -> Vec<Txn> {
    cycle.iter().map(|(wait, _)| wait.process.txn).collect()
}

/// A shortest cycle that begins with a wait of `start`.
fn cycle_through(start: Txn, edges: &[Edge]) -> Option<Vec<Edge>> {
    let (mut reached, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
    while let Some(waiter) = queue.pop_front() {
        for &(wait, hold) in edges.iter().filter(|(wait, _)| wait.process.txn == waiter) {
            reached.entry(hold.process.txn).or_insert_with(|| {
                queue.push_back(hold.process.txn);
                (wait, hold)
            });
        }
    }
    let mut cycle = vec![*reached.get(&start)?];
    while let Some((wait, _)) = cycle.last().filter(|(wait, _)| wait.process.txn != start) {
        cycle.push(reached[&wait.process.txn]);
    }
    cycle.reverse();
    Some(cycle)
}
