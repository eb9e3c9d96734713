//! The dependency graph, and the two walks that its analysis rests on.

use std::collections::VecDeque;

use crate::history::{Id, NIL};

const UNSEEN: u32 = u32::MAX;

/// An edge into a junction has the kind of the dependency, and those out of it are `Onward`. Junctions
/// let n transactions precede m others with n + m edges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Onward,
    Ww,
    Wr,
    Rw,
    Process,
    Realtime,
}

/// Nodes are transactions, by their place in the log, and then junctions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub from: u32,
    pub to: u32,
    pub kind: Kind,
    pub key: Id,
    /// The value that `from` wrote or read, and the one that `to` wrote.
    pub values: [Id; 2],
}

impl Edge {
    pub fn bare(from: u32, to: u32, kind: Kind) -> Edge {
        Edge { from, to, kind, key: NIL, values: [NIL; 2] }
    }

    /// The edge as arcs between nodes, or, if `is_split`, between their starts (2n) and commits (2n + 1).
    /// A cycle among those has no two `Rw` edges in a row, which is what snapshot isolation forbids
    /// (Cerone and Gotsman, "Analysing Snapshot Isolation").
    pub fn arcs(&self, is_split: bool) -> impl Iterator<Item = (u32, u32)> + Clone + use<> {
        let (from, to) = (2 * self.from, 2 * self.to);
        let (first, second) = match self.kind {
            _ if !is_split => ((self.from, self.to), None),
            Kind::Rw => ((from, to + 1), None),
            Kind::Onward => ((from, to), Some((from + 1, to + 1))),
            _ => ((from + 1, to), None),
        };
        [first].into_iter().chain(second)
    }
}

#[derive(Clone, Default)]
pub(super) struct Graph {
    pub nodes: u32,
    pub edges: Vec<Edge>,
}

impl Graph {
    pub fn junction(&mut self) -> u32 {
        self.nodes += 1;
        self.nodes - 1
    }

    pub fn add(&mut self, from: u32, to: u32, kind: Kind, key: Id, values: [Id; 2]) {
        if from != to {
            self.edges.push(Edge { from, to, kind, key, values });
        }
    }
}

/// The label of the arc from a transaction's start to its commit.
pub(super) const WITHIN: u32 = u32::MAX;

/// Arcs by their source. Each has a target, and the index of its edge as a label.
pub(super) struct Arcs {
    starts: Vec<u32>,
    arcs: Vec<(u32, u32)>,
}

impl Arcs {
    pub fn new(graph: &Graph, is_split: bool, keeps: impl Fn(Kind) -> bool) -> Arcs {
        let each = |visit: &mut dyn FnMut(u32, u32, u32)| {
            for n in 0..if is_split { graph.nodes } else { 0 } {
                visit(2 * n, 2 * n + 1, WITHIN);
            }
            for (label, edge) in graph.edges.iter().enumerate().filter(|(_, e)| keeps(e.kind)) {
                for (from, to) in edge.arcs(is_split) {
                    visit(from, to, label as u32);
                }
            }
        };
        let nodes = (graph.nodes as usize) << usize::from(is_split);
        let mut starts = vec![0; nodes + 2];
        each(&mut |from, _, _| starts[from as usize + 2] += 1);
        for node in 2..starts.len() {
            starts[node] += starts[node - 1];
        }
        let mut arcs = vec![(0, 0); starts[nodes + 1] as usize];
        each(&mut |from, to, label| {
            let next = &mut starts[from as usize + 1];
            arcs[*next as usize] = (to, label);
            *next += 1;
        });
        starts.pop();
        Arcs { starts, arcs }
    }

    pub fn nodes(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn from(&self, node: u32) -> &[(u32, u32)] {
        &self.arcs[self.starts[node as usize] as usize..self.starts[node as usize + 1] as usize]
    }

    /// Each node's strongly connected component, by Tarjan's method. No arc leads to a higher number.
    pub fn components(&self) -> Vec<u32> {
        let mut component = vec![UNSEEN; self.nodes()];
        let mut low = vec![UNSEEN; self.nodes()];
        let (mut visited, mut found) = (0, 0);
        let (mut pending, mut path) = (Vec::new(), Vec::new());
        // Most arcs lead forward in time, so starting from the end keeps the walks short.
        for root in (0..self.nodes() as u32).rev() {
            if low[root as usize] == UNSEEN {
                path.push((root, 0, visited));
            }
            while let Some((node, cursor, number)) = path.last_mut() {
                let at = *node as usize;
                if low[at] == UNSEEN {
                    low[at] = *number;
                    visited += 1;
                    pending.push(*node);
                }
                if let Some(&(next, _)) = self.from(*node).get(*cursor) {
                    if low[next as usize] == UNSEEN {
                        path.push((next, 0, visited));
                        continue;
                    }
                    if component[next as usize] == UNSEEN {
                        low[at] = low[at].min(low[next as usize]);
                    }
                    *cursor += 1;
                    continue;
                }
                if low[at] == *number {
                    while let Some(member) = pending.pop() {
                        component[member as usize] = found;
                        if member == *node {
                            break;
                        }
                    }
                    found += 1;
                }
                path.pop();
            }
        }
        component
    }

    /// The labels along a path with the fewest arcs that are not free, through the nodes allowed.
    pub fn path(
        &self,
        (from, to): (u32, u32),
        allows: impl Fn(u32) -> bool,
        is_free: impl Fn(u32) -> bool,
        work: &mut usize,
    ) -> Option<Vec<u32>> {
        let mut reached = rustc_hash::FxHashMap::default();
        let mut queue = VecDeque::from([(from, from, WITHIN)]);
        while let Some((node, parent, label)) = queue.pop_front() {
            if reached.contains_key(&node) {
                continue;
            }
            reached.insert(node, (parent, label));
            if node == to {
                let back = std::iter::successors(Some(to), |node| Some(reached[node].0));
                let mut labels: Vec<_> =
                    back.take_while(|&node| node != from).map(|node| reached[&node].1).collect();
                labels.reverse();
                return Some(labels);
            }
            *work += self.from(node).len();
            for &(next, label) in self.from(node).iter().filter(|arc| allows(arc.0)) {
                if is_free(label) {
                    queue.push_front((next, node, label))
                } else {
                    queue.push_back((next, node, label))
                }
            }
        }
        None
    }
}
