//! Searches for an order of the writes that reads leave open, so that a pass is a proof.
//!
//! It keeps a topological order of the graph (Pearce and Kelly, "A Dynamic Topological Sort Algorithm"),
//! and decides the order of two writes only where that order shows a conflict between them.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use super::graph::{Arcs, Edge, Graph, Kind};
use super::isolation::{Demand, Strength};
use crate::check::Budget;
use crate::check::judgement::Spent;
use crate::history::{Entry, Id};

pub(super) struct Version {
    pub writer: u32,
    pub value: Id,
    pub readers: Vec<u32>,
}

/// A key's versions whose order is open.
#[derive(Default)]
pub(super) struct Register {
    pub key: Id,
    pub versions: Vec<Version>,
}

/// A register, and two of its versions in order.
pub(super) type Pair = (usize, usize, usize);

/// The edges that follow from putting one version before another.
pub(super) fn edges(registers: &[Register], pair: Pair) -> impl Iterator<Item = Edge> {
    let Register { key, versions } = &registers[pair.0];
    let (first, second) = (&versions[pair.1], &versions[pair.2]);
    let values = [first.value, second.value];
    let readers = first.readers.iter().map(|&reader| (reader, Kind::Rw));
    let sources = [(first.writer, Kind::Ww)].into_iter().chain(readers);
    sources.filter(|(from, _)| *from != second.writer).map(move |(from, kind)| Edge {
        from,
        to: second.writer,
        kind,
        key: *key,
        values,
    })
}

/// Why an order of two writes fails: the earlier decisions to blame, and every pair in the argument.
#[derive(Default)]
struct Refutation {
    decisions: BTreeSet<u32>,
    pairs: BTreeSet<Pair>,
}

struct Decision {
    pair: Pair,
    arcs: Vec<(u32, u32)>,
    /// Why the opposite order fails, once that is known.
    opposite: Option<Refutation>,
}

const GIVEN: u32 = u32::MAX;

struct Solver<'a> {
    registers: &'a [Register],
    is_split: bool,
    /// Forward and backward arcs, each with the decision that added it.
    links: [Vec<Vec<(u32, u32)>>; 2],
    rank: Vec<u32>,
    reached: Vec<Option<(u32, u32)>>,
    decisions: Vec<Decision>,
    budget: Budget,
}

/// `None` if some order of the writes leaves no forbidden cycle; else pairs that make one in any order.
/// The graph itself must have none.
pub(super) fn refute(
    graph: &Graph,
    entries: &[Entry],
    registers: &[Register],
    (strength, timing): Demand,
    mut budget: Budget,
) -> Result<Option<BTreeSet<Pair>>, Spent> {
    let is_split = strength == Strength::Snapshot;
    let arcs = Arcs::new(graph, is_split, |kind| timing.keeps(kind));
    budget.hold(64 * arcs.nodes() + 16 * graph.edges.len())?;
    let mut links = [vec![Vec::new(); arcs.nodes()], vec![Vec::new(); arcs.nodes()]];
    for from in 0..arcs.nodes() as u32 {
        for &(to, _) in arcs.from(from) {
            links[0][from as usize].push((to, GIVEN));
            links[1][to as usize].push((from, GIVEN));
        }
    }
    // Real time is the best first guess at the order.
    let guess = |node: u32| match entries.get((node >> u32::from(is_split)) as usize) {
        Some(entry) if entry.is_ok() && (!is_split || node % 2 == 1) => entry.completed,
        Some(entry) => entry.invoked,
        None => 0,
    };
    let mut waits: Vec<usize> = links[1].iter().map(Vec::len).collect();
    let ready = (0..arcs.nodes() as u32).filter(|&node| waits[node as usize] == 0);
    let mut ready: BinaryHeap<_> = ready.map(|node| Reverse((guess(node), node))).collect();
    let (mut rank, mut placed) = (vec![0; arcs.nodes()], 0);
    while let Some(Reverse((_, node))) = ready.pop() {
        rank[node as usize] = placed;
        placed += 1;
        for &(next, _) in arcs.from(node) {
            waits[next as usize] -= 1;
            if waits[next as usize] == 0 {
                ready.push(Reverse((guess(next), next)));
            }
        }
    }
    let reached = vec![None; arcs.nodes()];
    Solver { registers, is_split, links, rank, reached, decisions: Vec::new(), budget }.solve()
}

impl Solver<'_> {
    fn arcs(&self, pair: Pair) -> impl Iterator<Item = (u32, u32)> {
        edges(self.registers, pair).flat_map(|edge| edge.arcs(self.is_split))
    }

    fn solve(&mut self) -> Result<Option<BTreeSet<Pair>>, Spent> {
        let split = u32::from(self.is_split);
        loop {
            let mut is_settled = true;
            for (index, register) in self.registers.iter().enumerate() {
                let mut order: Vec<usize> = (0..register.versions.len()).collect();
                let commit = |version: usize| register.versions[version].writer << split | split;
                order.sort_unstable_by_key(|&version| self.rank[commit(version) as usize]);
                self.budget.step(order.len())?;
                for &[first, second] in order.array_windows() {
                    let is_kept =
                        |(a, b): (u32, u32)| self.rank[a as usize] < self.rank[b as usize];
                    if self.arcs((index, first, second)).all(is_kept)
                        || self.arcs((index, second, first)).all(is_kept)
                    {
                        continue;
                    }
                    is_settled = false;
                    if let Some(pairs) = self.decide((index, first, second))? {
                        return Ok(Some(pairs));
                    }
                }
            }
            if is_settled {
                return Ok(None);
            }
        }
    }

    /// Orders a pair one way or the other, going back to the latest decision to blame if neither works.
    fn decide(&mut self, pair: Pair) -> Result<Option<BTreeSet<Pair>>, Spent> {
        let mut next = Decision { pair, arcs: Vec::new(), opposite: None };
        loop {
            let arcs: Vec<_> = self.arcs(next.pair).collect();
            self.decisions.push(next);
            let mut refutation = Refutation::default();
            for arc in arcs {
                if let Some(decisions) = self.link(arc)? {
                    refutation.decisions = decisions;
                    break;
                }
            }
            if refutation.decisions.is_empty() {
                return Ok(None);
            }
            next = loop {
                let Some(undone) = self.decisions.pop() else { return Ok(Some(refutation.pairs)) };
                for &(from, to) in undone.arcs.iter().rev() {
                    self.links[0][from as usize].pop();
                    self.links[1][to as usize].pop();
                }
                if !refutation.decisions.remove(&(self.decisions.len() as u32)) {
                    continue;
                }
                let (register, first, second) = undone.pair;
                refutation.pairs.insert((register, first.min(second), first.max(second)));
                let Some(opposite) = undone.opposite else {
                    let pair = (register, second, first);
                    break Decision { pair, arcs: Vec::new(), opposite: Some(refutation) };
                };
                self.budget.step(opposite.pairs.len() + opposite.decisions.len())?;
                refutation.decisions.extend(opposite.decisions);
                refutation.pairs.extend(opposite.pairs);
            };
        }
    }

    /// Adds an arc for the latest decision, or gives the decisions on the cycle that it would close.
    fn link(&mut self, (from, to): (u32, u32)) -> Result<Option<BTreeSet<u32>>, Spent> {
        let latest = self.decisions.len() - 1;
        let (low, high) = (self.rank[to as usize], self.rank[from as usize]);
        if low < high {
            let mut after = self.reach(0, to, low..=high)?;
            let cycle = self.reached[from as usize].map(|last| {
                let path = std::iter::successors(Some(last), |&(node, _)| {
                    self.reached[node as usize].filter(|_| node != to)
                });
                path.map(|(_, by)| by).filter(|&by| by != GIVEN).chain([latest as u32]).collect()
            });
            after.iter().for_each(|&node| self.reached[node as usize] = None);
            if cycle.is_some() {
                return Ok(cycle);
            }
            let mut moved = self.reach(1, from, low..=high)?;
            moved.iter().for_each(|&node| self.reached[node as usize] = None);
            moved.sort_unstable_by_key(|&node| self.rank[node as usize]);
            after.sort_unstable_by_key(|&node| self.rank[node as usize]);
            moved.extend(after);
            let mut ranks: Vec<_> = moved.iter().map(|&node| self.rank[node as usize]).collect();
            ranks.sort_unstable();
            moved.iter().zip(ranks).for_each(|(&node, rank)| self.rank[node as usize] = rank);
        }
        self.budget.step(1)?;
        self.links[0][from as usize].push((to, latest as u32));
        self.links[1][to as usize].push((from, latest as u32));
        self.decisions[latest].arcs.push((from, to));
        Ok(None)
    }

    /// Marks and lists the nodes within these ranks that `start` reaches in one direction.
    fn reach(
        &mut self,
        direction: usize,
        start: u32,
        ranks: std::ops::RangeInclusive<u32>,
    ) -> Result<Vec<u32>, Spent> {
        self.reached[start as usize] = Some((start, GIVEN));
        let (mut nodes, mut done) = (vec![start], 0);
        while let Some(&node) = nodes.get(done) {
            done += 1;
            let links = &self.links[direction][node as usize];
            self.budget.step(1 + links.len())?;
            for &(next, by) in links {
                if ranks.contains(&self.rank[next as usize])
                    && self.reached[next as usize].is_none()
                {
                    self.reached[next as usize] = Some((node, by));
                    nodes.push(next);
                }
            }
        }
        Ok(nodes)
    }
}
