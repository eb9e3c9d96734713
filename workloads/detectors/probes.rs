//! The distributed detector: each site's part of the graph, and the probes that cross it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::load::Schedule;
use super::site::{Site, Timer};
use super::wire::{Message, Process, Request, Resource, Stamp, Txn};
use super::{AS_TOLD, DECLARER, Kind, Mode, budget};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Vertex {
    Process(Process),
    Resource(Resource),
    /// The messages from a process to its sibling at a site.
    Mail(Process, usize),
}

/// An arc's source and target.
pub type Ends = (Vertex, Vertex);
/// An arc between sites is known by its target and its mark.
pub type ArcId = (Vertex, Stamp);

struct Arc {
    mark: Stamp,
    serial: u64,
    is_ripe: bool,
    /// The arcs known to lie beyond an outgoing arc: the source's `ioas`.
    downstream: BTreeSet<ArcId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probe {
    /// The site and the arc whose ripening began the search.
    origin: (usize, Ends),
    victim: Txn,
    check: BTreeSet<ArcId>,
    traversed: BTreeSet<ArcId>,
    targets: BTreeSet<ArcId>,
    /// Whether it follows real arcs only, and no shortcuts.
    is_exact: bool,
}

#[derive(Default)]
pub struct Graph(BTreeMap<Ends, Arc>);

impl Vertex {
    fn site(self) -> usize {
        match self {
            Vertex::Process(Process { site, .. })
            | Vertex::Resource(Resource { site, .. })
            | Vertex::Mail(_, site) => site,
        }
    }
}

fn transaction(ends: Ends) -> Option<Txn> {
    match ends {
        (Vertex::Process(process), _) | (_, Vertex::Process(process)) => Some(process.txn),
        _ => None,
    }
}

fn is_internal((from, to): Ends) -> bool {
    from.site() == to.site()
}

impl Request {
    pub fn wait_arc(self) -> Ends {
        (Vertex::Process(self.process), Vertex::Resource(self.resource))
    }

    pub fn hold_arc(self) -> Ends {
        (Vertex::Resource(self.resource), Vertex::Process(self.process))
    }
}

impl Graph {
    pub fn remove(&mut self, ends: Ends) {
        self.0.remove(&ends);
    }

    pub fn remove_transaction(&mut self, txn: Txn) {
        self.0.retain(|&ends, _| transaction(ends) != Some(txn));
    }

    pub fn remove_mail_arcs(&mut self, txn: Txn) {
        self.0.retain(|(from, _), _| !matches!(from, Vertex::Mail(it, _) if it.txn == txn));
    }

    /// The sender now owes its next message to that site.
    pub fn renumber(&mut self, sender: Process, site: usize) {
        if let Some(arc) = self.0.get_mut(&(Vertex::Mail(sender, site), Vertex::Process(sender))) {
            arc.mark.0 += 1;
            arc.downstream.clear();
        }
    }

    /// The vertices that internal arcs lead to from `start`, once `follow` has turned or barred each.
    fn closure(
        &self,
        start: Vertex,
        follow: impl Fn(Ends, &Arc) -> Option<Ends>,
    ) -> BTreeSet<Vertex> {
        let internal = self.0.iter().filter(|(ends, _)| is_internal(**ends));
        let arcs: Vec<_> = internal.filter_map(|(&ends, arc)| follow(ends, arc)).collect();
        let (mut reached, mut stack) = (BTreeSet::from([start]), vec![start]);
        while let Some(vertex) = stack.pop() {
            let next = arcs.iter().filter(|(from, _)| *from == vertex).map(|(_, to)| *to);
            stack.extend(next.filter(|to| reached.insert(*to)));
        }
        reached
    }

    /// The source's OUT, or with `only_ripe` its OUT'.
    fn outgoing(&self, start: Vertex, only_ripe: bool, is_exact: bool) -> BTreeSet<ArcId> {
        let reached = self.closure(start, |ends, arc| arc.is_ripe.then_some(ends));
        let mut ids = BTreeSet::new();
        for (&(from, to), arc) in &self.0 {
            if reached.contains(&from) && !is_internal((from, to)) && (arc.is_ripe || !only_ripe) {
                ids.insert((to, arc.mark));
                ids.extend(arc.downstream.iter().filter(|_| !is_exact));
            }
        }
        ids
    }

    /// The source's IN, each arc with the site that it comes from.
    fn incoming(&self, start: Vertex) -> Vec<(usize, ArcId)> {
        let reached = self.closure(start, |(from, to), arc| arc.is_ripe.then_some((to, from)));
        let arcs = self
            .0
            .iter()
            .filter(|(ends, arc)| arc.is_ripe && !is_internal(**ends) && reached.contains(&ends.1));
        arcs.map(|((from, to), arc)| (from.site(), (*to, arc.mark))).collect()
    }
}

fn by_site(ids: impl Iterator<Item = (usize, ArcId)>) -> BTreeMap<usize, BTreeSet<ArcId>> {
    let mut groups: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (site, id) in ids {
        groups.entry(site).or_default().insert(id);
    }
    groups
}

impl Site {
    pub fn add_arc(&mut self, ends: Ends, mark: Stamp, is_ripe: bool) {
        if self.post.kind != Kind::Distributed {
            return;
        }
        let serial = self.stamp().0;
        self.graph.0.insert(ends, Arc { mark, serial, is_ripe, downstream: BTreeSet::new() });
        if !is_ripe {
            // An outgoing arc is one delay older than its other half, and they should ripen together.
            let (it, is_outgoing) = (&self.post.settings, ends.1.site() != self.post.here());
            let after = if is_outgoing { it.period + it.delay.end } else { it.period };
            let loses_ties = is_outgoing != (it.schedule == Schedule::Ring);
            self.set_timer(after, loses_ties, Timer::Ripen(ends, serial));
        }
    }

    pub fn add_mail_arcs(&mut self, process: Process, site: usize) {
        for (sender, to) in [(process, site), (Process { site, ..process }, process.site)] {
            self.add_arc((Vertex::Mail(sender, to), Vertex::Process(sender)), (1, to), true);
        }
    }

    pub fn ripen(&mut self, ends: Ends, serial: u64) {
        let Some(arc) = self.graph.0.get_mut(&ends).filter(|arc| arc.serial == serial) else {
            return;
        };
        arc.is_ripe = true;
        if ends.1.site() == self.post.here() {
            self.search_from(ends, false);
        } else {
            let ids = arc.downstream.iter().copied().chain([(ends.1, arc.mark)]).collect();
            self.send_backward(&self.graph.incoming(ends.0), &ids);
        }
    }

    /// Looks for a cycle through an internal or incoming arc.
    pub fn search_from(&self, ends @ (from, to): Ends, is_exact: bool) {
        let Some((arc, victim)) = self.graph.0.get(&ends).zip(transaction(ends)) else { return };
        let incoming = if !is_internal(ends) {
            vec![(from.site(), (to, arc.mark))]
        } else if self.graph.closure(to, |ends, _| Some(ends)).contains(&from) {
            return self.declare(victim, ends);
        } else {
            self.graph.incoming(from)
        };
        if incoming.is_empty() {
            return;
        }
        let probe = Probe {
            origin: (self.post.here(), ends),
            victim,
            check: incoming.iter().map(|(_, id)| *id).collect(),
            traversed: BTreeSet::new(),
            targets: BTreeSet::new(),
            is_exact,
        };
        let outgoing = self.graph.outgoing(to, false, is_exact);
        if !is_exact && outgoing.is_disjoint(&probe.check) {
            self.send_backward(&incoming, &self.graph.outgoing(to, true, false));
        }
        self.pursue(probe, &outgoing);
    }

    pub fn on_forward(&self, probe: Probe) {
        if self.aborted.contains(&probe.victim) {
            return;
        }
        let named = self.graph.0.iter().filter(|(ends, arc)| {
            arc.is_ripe && !is_internal(**ends) && probe.targets.contains(&(ends.1, arc.mark))
        });
        let beyond = named.flat_map(|(ends, _)| self.graph.outgoing(ends.1, false, probe.is_exact));
        let outgoing = beyond.collect();
        self.pursue(probe, &outgoing);
    }

    fn pursue(&self, mut probe: Probe, outgoing: &BTreeSet<ArcId>) {
        let it = &self.post.settings;
        if outgoing.is_disjoint(&probe.check) {
            let fresh = by_site(outgoing.difference(&probe.traversed).map(|id| (id.0.site(), *id)));
            probe.traversed.extend(outgoing);
            for (site, targets) in fresh {
                self.post.count(budget::FORWARD);
                self.post.send(site, Message::Forward(Probe { targets, ..probe.clone() }));
            }
        } else if probe.is_exact || it.as_printed || it.mode == Mode::Observe {
            self.declare(probe.victim, probe.origin.1);
        } else {
            // Nothing withdraws a shortcut past an aborted transaction, so this hit is only a hint.
            self.post.send(probe.origin.0, Message::Recheck(probe.origin.1));
        }
    }

    fn declare(&self, victim: Txn, origin: Ends) {
        let (node, account) = (&self.post.node, self.post.settings.schedule.account());
        if let Some((closer, site)) = account.filter(|it| origin.0 == Vertex::Process(it.0)) {
            node.sometimes(AS_TOLD, self.post.here() == site);
            node.always(DECLARER, victim == closer.txn, || {
                format!(
                    "the victim is T{victim}, though the search began at a wait of T{}",
                    closer.txn
                )
            });
        }
        self.post.declare(victim, &[]);
    }

    fn send_backward(&self, incoming: &[(usize, ArcId)], ids: &BTreeSet<ArcId>) {
        for (site, arcs) in by_site(incoming.iter().copied().filter(|_| !ids.is_empty())) {
            self.post.count(budget::BACKWARD);
            self.post.send(site, Message::Backward { arcs, ids: ids.clone() });
        }
    }

    pub fn on_backward(&mut self, arcs: &BTreeSet<ArcId>, ids: &BTreeSet<ArcId>) {
        let mut news = Vec::new();
        for (&(from, to), arc) in &mut self.graph.0 {
            if arcs.contains(&(to, arc.mark)) {
                let added =
                    ids.iter().copied().filter(|id| id.0 != from && arc.downstream.insert(*id));
                let added: BTreeSet<_> = added.collect();
                news.extend(arc.is_ripe.then_some((from, added)));
            }
        }
        for (from, added) in news {
            self.send_backward(&self.graph.incoming(from), &added);
        }
    }
}
