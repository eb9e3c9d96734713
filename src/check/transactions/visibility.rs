//! The levels that ask only that a transaction miss no write of one that it saw.
//!
//! If it saw one writer of a key and read another's version, that version is the later. These orders follow
//! from the reads alone, so a level holds just when they make no cycle (Biswas and Enea, "On the Complexity
//! of Checking Transactional Consistency"). A read of a list sees each append in it.

use super::dag::{Cause, Dag};
use super::graph::{Edge, Kind};
use super::inferred::{Inferred, Reason, through};
use super::isolation::Strength;
use super::observe::Key;
use super::{Analysis, Datatype};
use crate::check::Budget;
use crate::check::judgement::Spent;
use crate::history::Id;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Access {
    key: u32,
    step: u32,
    /// A register's value. For a list, the length that was read, or the least that holds the write.
    version: u32,
    /// The writer of the version read, if any; or the value written.
    origin: u32,
}

/// How a reader came to see a transaction.
#[derive(Clone, Copy)]
struct Sight {
    reader: u32,
    step: u32,
    through: u32,
}

struct Views<'a> {
    keys: &'a [Key],
    reads: Vec<Vec<Access>>,
    writes: Vec<Vec<Access>>,
    /// For each key, the writers of its list, and all whose writes stand.
    appenders: Vec<Vec<u32>>,
    writers: Vec<Vec<u32>>,
    sights: Vec<Sight>,
    seen: Vec<u32>,
}

impl<'a> Views<'a> {
    fn new(analysis: &Analysis, keys: &'a [Key]) -> Views<'a> {
        let count = analysis.entries.len();
        let (mut reads, mut writes) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        let (mut appenders, mut writers) = (Vec::new(), Vec::new());
        for (place, key) in (0..).zip(keys) {
            let writer =
                |value: Id| key.write_of(value).map_or(NONE, |index| key.writes[index].txn);
            let list = key.lists.first().map_or(&[][..], |(_, list)| list);
            let mut lengths = vec![NONE; key.writes.len()];
            for (length, &value) in (1..).zip(list) {
                if let Some(index) = key.write_of(value) {
                    lengths[index] = length;
                }
            }
            let mut standing = Vec::new();
            for (write, version) in key.writes.iter().zip(lengths) {
                if write.is_last && analysis.is_committed[write.txn as usize] {
                    writes[write.txn as usize].push(Access {
                        key: place,
                        step: 0,
                        version,
                        origin: write.value,
                    });
                    standing.push(write.txn);
                }
            }
            for read in &key.reads {
                let origin = match analysis.datatype {
                    Datatype::Register => writer(read.version),
                    Datatype::List => {
                        list[..read.version as usize].last().map_or(NONE, |&it| writer(it))
                    }
                };
                reads[read.txn as usize].push(Access {
                    key: place,
                    step: read.step,
                    version: read.version,
                    origin,
                });
            }
            appenders.push(list.iter().map(|&value| writer(value)).collect());
            writers.push(standing);
        }
        Views { keys, reads, writes, appenders, writers, sights: Vec::new(), seen: Vec::new() }
    }

    /// Lists in `seen` what `reader` saw, as far back as `is_near` allows. It gives the work done.
    fn look(&mut self, reader: u32, is_transitive: bool, is_near: impl Fn(u32) -> bool) -> usize {
        self.seen.clear();
        let (mut through, mut done, mut work) = (reader, 0, 0);
        loop {
            for read in &self.reads[through as usize] {
                let earlier =
                    self.appenders[read.key as usize].iter().take(read.version as usize).rev();
                let origin = Some(&read.origin).filter(|&&txn| txn != NONE);
                for &txn in origin.into_iter().chain(earlier).take_while(|&&txn| is_near(txn)) {
                    let sight = &mut self.sights[txn as usize];
                    if sight.reader != reader {
                        *sight = Sight { reader, step: read.step, through };
                        self.seen.push(txn);
                    }
                    sight.step = sight.step.min(read.step);
                    work += 1;
                }
            }
            let Some(&next) = self.seen.get(done).filter(|_| is_transitive) else { return work };
            (through, done) = (next, done + 1);
        }
    }

    /// The reader, and then those through which it saw `txn`.
    fn chain(&self, reader: u32, txn: u32) -> Vec<u32> {
        let back = |&txn: &u32| (txn != reader).then(|| self.sights[txn as usize].through);
        let mut chain: Vec<_> = std::iter::successors(Some(txn), back).skip(1).collect();
        chain.reverse();
        chain
    }
}

impl Analysis<'_> {
    /// Reports an anomaly unless each transaction's view is as whole as `strength` demands.
    pub(super) fn check_views(
        &mut self,
        keys: &[Key],
        strength: Strength,
        mut budget: Budget,
    ) -> Result<(), Spent> {
        let (name, strength) = match () {
            () if strength.implies(Strength::CAUSAL) => ("causality-violation", Strength::CAUSAL),
            () if strength.implies(Strength::ATOMIC) => ("fractured-read", Strength::ATOMIC),
            () => ("OTV", Strength::MONOTONIC),
        };
        let mut views = Views::new(self, keys);
        // To follow every chain of reads to its start would take quadratic time. But a writer matters only
        // if a candidate order has it after the version read, so each round looks just that far back.
        loop {
            let known = self.inferred.len();
            let order = (strength == Strength::CAUSAL)
                .then(|| self.candidate_order(&mut budget))
                .transpose()?;
            let rank = |txn: u32| order.as_ref().map_or(0, |order| order.rank(txn));
            for writers in &mut views.writers {
                writers.sort_by_key(|&txn| rank(txn));
            }
            views.sights = vec![Sight { reader: NONE, step: 0, through: NONE }; self.entries.len()];
            for reader in 0..self.entries.len() as u32 {
                let first_missed = |read: &Access| {
                    let writers = &views.writers[read.key as usize];
                    let seen = writers.partition_point(|&txn| {
                        read.origin != NONE && rank(txn) <= rank(read.origin)
                    });
                    writers.get(seen).map(|&txn| rank(txn))
                };
                let floor = views.reads[reader as usize].iter().filter_map(first_missed).min();
                let floor = if order.is_some() { floor.unwrap_or(NONE) } else { 0 };
                let work = views.look(reader, order.is_some(), |txn| rank(txn) >= floor);
                if order.is_some() {
                    budget.step(work)?;
                }
                let is_news = |writer, origin| order.is_none() || rank(writer) > rank(origin);
                if !self.infer_from_view(&views, reader, (name, strength), &is_news, &mut budget)? {
                    return Ok(());
                }
            }
            if self.inferred.len() == known
                || self.report_inferred(name, strength, "")
                || order.is_none()
            {
                return Ok(());
            }
        }
    }

    fn candidate_order(&self, budget: &mut Budget) -> Result<Dag, Spent> {
        let mut dag = Dag::default();
        dag.add_nodes(self.entries.len());
        let given = self.graph.edges.iter().filter(|edge| matches!(edge.kind, Kind::Ww | Kind::Wr));
        for edge in given.chain(self.inferred.iter().map(|it| &it.edge)) {
            dag.add((edge.from, edge.to), Cause::Given);
        }
        let is_sorted = dag.sort(&|txn| self.likely_moment(txn), NONE, budget)?;
        assert!(is_sorted, "a forbidden cycle went unreported");
        Ok(dag)
    }

    /// Orders the writes that the reader saw before those that it read. False if it plainly missed one.
    fn infer_from_view(
        &mut self,
        views: &Views,
        reader: u32,
        (name, strength): (&str, Strength),
        is_news: &dyn Fn(u32, u32) -> bool,
        budget: &mut Budget,
    ) -> Result<bool, Spent> {
        let reads = &views.reads[reader as usize];
        for (&writer, write) in views
            .seen
            .iter()
            .flat_map(|txn| views.writes[*txn as usize].iter().map(move |it| (txn, it)))
        {
            let of_key = reads[reads.partition_point(|read| read.key < write.key)..].iter();
            for read in of_key.take_while(|read| read.key == write.key) {
                let is_list = self.datatype == Datatype::List;
                let is_later = read.step > views.sights[writer as usize].step;
                let is_there =
                    if is_list { write.version <= read.version } else { read.origin == writer };
                if is_there || strength == Strength::MONOTONIC && !is_later {
                    continue;
                }
                let key = views.keys[write.key as usize].id;
                if is_list || read.origin == NONE {
                    let chain = views.chain(reader, writer);
                    let names: Vec<_> =
                        (3..chain.len() + 2).map(|number| format!("T{number}")).collect();
                    self.report(name, strength, &[&[reader, writer], &chain[1..]].concat(), |this| {
                        let [key, value] = [key, write.origin].map(|id| this.ids.show(id));
                        format!("T1 saw T2{}, yet its read of key {key} missed T2's write of {value}", through(&names))
                    });
                    return Ok(false);
                }
                if is_news(writer, read.origin) {
                    let (chain, values) =
                        (views.chain(reader, writer), [write.origin, read.version]);
                    budget.hold(160 + 4 * chain.len())?;
                    let edge = Edge { from: writer, to: read.origin, kind: Kind::Ww, key, values };
                    self.inferred.push(Inferred { edge, reason: Reason::Seen(chain) });
                }
            }
        }
        Ok(true)
    }
}
