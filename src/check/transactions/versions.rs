//! Searches for an order of the writes that reads leave open, so that a pass is a proof.

use rustc_hash::FxHashMap;

use super::Analysis;
use super::cycles::{Cycle, cycles};
use super::dag::{Cause, Dag};
use super::graph::{Edge, Kind};
use super::inferred::{Inferred, Reason};
use super::isolation::{Demand, Strength, Timing};
use super::solver::{Block, Pair, Refutation, Solver};
use crate::check::Budget;
use crate::check::judgement::Spent;
use crate::history::Id;

pub(super) struct Version {
    pub writer: u32,
    pub value: Id,
    pub readers: Vec<u32>,
    /// The value that its writer read first, unless that was the initial one.
    pub source: Option<Id>,
}

/// A key's versions whose order is open.
#[derive(Default)]
pub(super) struct Register {
    pub key: Id,
    pub versions: Vec<Version>,
}

/// Versions each of which was written by a reader of the one before. With no lost update, they are adjacent.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    register: u32,
    key: Id,
    first: &'a Version,
    last: &'a Version,
}

/// The runs of each register that has several.
pub(super) fn runs(registers: &[Register]) -> Vec<Run<'_>> {
    let mut runs = Vec::new();
    for (register, Register { key, versions }) in (0..).zip(registers) {
        let next: FxHashMap<Id, &Version> =
            versions.iter().filter_map(|it| Some((it.source?, it))).collect();
        let before = runs.len();
        for first in versions.iter().filter(|version| version.source.is_none()) {
            let run =
                std::iter::successors(Some(first), |version| next.get(&version.value).copied());
            runs.push(Run { register, key: *key, first, last: run.last().unwrap_or(first) });
        }
        if runs.len() == before + 1 {
            runs.pop();
        }
    }
    runs
}

/// The edges that follow from putting one run before another.
pub(super) fn edges<'a>(
    runs: &[Run<'a>],
    (first, second): Pair,
) -> impl Iterator<Item = Edge> + use<'a> {
    let (Run { key, last, .. }, next) = (runs[first as usize], runs[second as usize].first);
    let readers = last.readers.iter().map(|&reader| (reader, Kind::Rw));
    let sources = [(last.writer, Kind::Ww)].into_iter().chain(readers);
    sources.map(move |(from, kind)| Edge {
        from,
        to: next.writer,
        kind,
        key,
        values: [last.value, next.value],
    })
}

impl Analysis<'_> {
    /// Where in real time a transaction most likely took effect. A reader goes as early as it can, since
    /// what it read can only be overwritten by waiting.
    pub(super) fn likely_moment(&self, txn: u32) -> u32 {
        match self.entries.get(txn as usize) {
            Some(entry) if self.is_writer[txn as usize] => {
                if entry.is_ok() {
                    entry.invoked.midpoint(entry.completed)
                } else {
                    entry.invoked
                }
            }
            _ => 0,
        }
    }

    /// A solver for the cycles that `demand` forbids, of which the graph itself has none. Below snapshot
    /// isolation it knows only those with no missed write.
    pub(super) fn solver(
        &self,
        runs: &[Run],
        (strength, timing): Demand,
        mut budget: Budget,
    ) -> Result<Solver, Spent> {
        let (is_split, keeps_misses) =
            (strength == Strength::SNAPSHOT, strength.implies(Strength::SNAPSHOT));
        let split = u32::from(is_split);
        let (start, commit) = (|txn: u32| txn << split, |txn: u32| txn << split | split);
        let mut dag = Dag::default();
        dag.add_nodes((self.first_tick as usize) << split);
        for txn in (0..self.entries.len() as u32).filter(|_| is_split) {
            dag.add((start(txn), commit(txn)), Cause::Given);
        }
        let is_kept = |edge: &&Edge| match edge.kind {
            Kind::Ww | Kind::Wr => true,
            Kind::Rw | Kind::Onward => keeps_misses && edge.from < self.first_tick,
            Kind::Process => timing >= Timing::Process,
            Kind::Realtime => false,
        };
        for edge in
            self.graph.edges.iter().chain(self.inferred.iter().map(|it| &it.edge)).filter(is_kept)
        {
            for arc in edge.arcs(is_split) {
                dag.add(arc, Cause::Given);
            }
        }
        let block = |run: &Run| {
            let written = commit(run.last.writer);
            let read = match run.last.readers[..] {
                _ if !keeps_misses => written,
                [] => written,
                [reader] => start(reader),
                _ => {
                    let end = dag.add_nodes(1);
                    for &it in &run.last.readers {
                        dag.add((start(it), end), Cause::Given);
                    }
                    end
                }
            };
            let entries = [start(run.first.writer), commit(run.first.writer)];
            Block {
                register: run.register,
                entries,
                exits: [if is_split { written } else { read }, read],
            }
        };
        let blocks: Vec<_> = runs.iter().map(block).collect();

        // Where real time is only a guess, it is one about when writes commit. Readers may lag.
        let ticks = dag.add_nodes((self.graph.nodes - self.first_tick) as usize);
        let tick = |node: u32| node.checked_sub(self.first_tick).map(|number| ticks + number);
        for edge in &self.graph.edges {
            match (tick(edge.from), tick(edge.to)) {
                (Some(from), Some(to)) => dag.add((from, to), Cause::Given),
                (Some(from), None) if timing == Timing::Realtime => {
                    dag.add((from, start(edge.to)), Cause::Given)
                }
                (None, Some(to)) if timing == Timing::Realtime => {
                    dag.add((commit(edge.from), to), Cause::Given)
                }
                (Some(from), None) if self.is_writer[edge.to as usize] => {
                    dag.add((from, commit(edge.to)), Cause::Assumed)
                }
                (None, Some(to)) if self.is_writer[edge.from as usize] => {
                    dag.add((commit(edge.from), to), Cause::Assumed)
                }
                _ => {}
            }
        }
        let is_sorted = dag.sort(&|node| self.likely_moment(node >> split), ticks, &mut budget)?;
        assert!(is_sorted, "a forbidden cycle went unreported");
        Solver::new(dag, blocks, budget)
    }

    /// Whether some order of the writes meets `demand`, as far as the budget shows.
    pub(super) fn proves(&self, runs: &[Run], demand: Demand, budget: Budget) -> bool {
        let is_broken = self
            .anomalies
            .iter()
            .any(|it| demand.0.implies(it.demand.0) && demand.1 >= it.demand.1);
        !is_broken
            && self
                .solver(runs, demand, budget)
                .and_then(|mut it| it.solve())
                .is_ok_and(|it| it.is_none())
    }

    /// Reports an anomaly unless some order of the writes meets `demand`.
    pub(super) fn order_writes(
        &mut self,
        runs: &[Run],
        demand: Demand,
        budget: Budget,
    ) -> Result<(), Spent> {
        let mut solver = self.solver(runs, demand, budget)?;
        if let Some(refutation) = solver.solve()? {
            solver.budget = budget;
            self.report_refutation(runs, &mut solver, &refutation, demand);
        }
        Ok(())
    }

    pub(super) fn preface(&self, runs: &[Run], pairs: &[Pair], order: &str) -> String {
        let mut keys: Vec<_> = pairs
            .iter()
            .map(|pair| runs[pair.0 as usize])
            .map(|it| (it.register, it.key))
            .collect();
        keys.sort_unstable();
        keys.dedup();
        let names: Vec<_> = keys.iter().take(5).map(|(_, key)| self.ids.show(*key)).collect();
        let keys = match keys.len() {
            0 => return String::new(),
            1 => format!("key {}", names[0]),
            2..=5 => format!("keys {}", names.join(", ")),
            count => format!("{count} keys"),
        };
        format!("every order of the writes to {keys} makes a cycle; in {order}, ")
    }

    /// Shows the cycle of the likeliest order: the one in which the writes ended, but for pairs that by
    /// themselves allow only the other.
    pub(super) fn report_refutation(
        &mut self,
        runs: &[Run],
        solver: &mut Solver,
        refutation: &Refutation,
        demand: Demand,
    ) {
        let end = |run: u32| {
            let entry = &self.entries[runs[run as usize].first.writer as usize];
            if entry.is_ok() { entry.completed } else { entry.invoked }
        };
        solver.dag.drop_assumptions();
        let (mut pairs, mut order) = (Vec::new(), "the order that they ended");
        for &(one, other) in &refutation.pairs {
            let (first, second) = if end(one) < end(other) { (one, other) } else { (other, one) };
            let mut is_impossible = |pair| solver.is_impossible(pair) == Ok(true);
            if !is_impossible((first, second)) {
                pairs.push((first, second));
            } else if is_impossible((second, first)) {
                (pairs, order) = (vec![(first, second)], "the order that they ended");
                break;
            } else {
                pairs.push((second, first));
                order = "the likeliest";
            }
        }
        let preface = self.preface(runs, &pairs, order);
        let edges = pairs.iter().flat_map(|&pair| edges(runs, pair));
        if !demand.0.implies(Strength::SNAPSHOT) {
            let chosen = edges.filter(|edge| edge.kind == Kind::Ww);
            self.inferred.extend(chosen.map(|edge| Inferred { edge, reason: Reason::Chosen }));
            let preface = format!("unless an update is lost, {preface}");
            let is_shown = self.report_inferred("G-cursor", demand.0, &preface);
            return assert!(is_shown, "pairs that fail in every order fail in this one");
        }
        self.graph.edges.extend(edges);
        let is_forbidden =
            |cycle: &Cycle| demand.0.implies(cycle.demand().0) && demand.1 >= cycle.demand().1;
        let cycle = cycles(&self.graph).into_iter().find(is_forbidden);
        let cycle = cycle.expect("pairs that fail in every order fail in this one");
        self.report_cycle(&cycle, demand, &preface);
    }
}
