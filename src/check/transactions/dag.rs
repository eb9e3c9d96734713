//! A graph that keeps a topological order as arcs come and go, after Pearce and Kelly, "A Dynamic
//! Topological Sort Algorithm for Directed Acyclic Graphs".

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::check::Budget;
use crate::check::judgement::Spent;

const NONE: u32 = u32::MAX;
const FORWARD: usize = 0;
const BACKWARD: usize = 1;

/// Why an arc is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Given,
    /// A guess, which may be dropped.
    Assumed,
    Dropped,
    Choice(u32),
}

#[derive(Clone, Copy)]
struct Arc {
    /// Where it leads in each direction, and the next arc that leaves the same node that way.
    leads: [u32; 2],
    next: [u32; 2],
    cause: Cause,
}

#[derive(Clone, Copy)]
struct Node {
    first: [u32; 2],
    rank: u32,
    /// The arc by which the present walk came here.
    reached_by: u32,
}

#[derive(Default)]
pub(super) struct Dag {
    nodes: Vec<Node>,
    arcs: Vec<Arc>,
    /// The nodes whose ranks the last [`link`](Dag::link) changed.
    pub moved: Vec<u32>,
}

impl Dag {
    pub fn add_nodes(&mut self, count: usize) -> u32 {
        let first = self.nodes.len();
        self.nodes.resize(first + count, Node { first: [NONE; 2], rank: NONE, reached_by: NONE });
        first as u32
    }

    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    pub fn bytes(&self) -> usize {
        2 * (size_of_val(&self.nodes[..]) + size_of_val(&self.arcs[..]))
    }

    pub fn rank(&self, node: u32) -> u32 {
        self.nodes[node as usize].rank
    }

    pub fn is_sorted(&self) -> bool {
        let is_kept = |arc: &Arc| self.rank(arc.leads[BACKWARD]) < self.rank(arc.leads[FORWARD]);
        self.arcs.iter().all(|arc| arc.cause == Cause::Dropped || is_kept(arc))
    }

    pub fn cause(&mut self, arc: u32) -> &mut Cause {
        &mut self.arcs[arc as usize].cause
    }

    pub fn drop_assumptions(&mut self) {
        for arc in self.arcs.iter_mut().filter(|arc| arc.cause == Cause::Assumed) {
            arc.cause = Cause::Dropped;
        }
    }

    /// Adds an arc with no regard to the order.
    pub fn add(&mut self, (from, to): (u32, u32), cause: Cause) {
        let arc = self.arcs.len() as u32;
        let next = [(from, FORWARD), (to, BACKWARD)]
            .map(|(node, way)| std::mem::replace(&mut self.nodes[node as usize].first[way], arc));
        self.arcs.push(Arc { leads: [to, from], next, cause });
    }

    /// Removes the latest arcs, as long as they stem from choices that are undone.
    pub fn retract(&mut self, is_undone: impl Fn(u32) -> bool) {
        let goes = |arc: &mut Arc| matches!(arc.cause, Cause::Choice(choice) if is_undone(choice));
        while let Some(Arc { leads: [to, from], next, .. }) = self.arcs.pop_if(goes) {
            self.nodes[from as usize].first[FORWARD] = next[FORWARD];
            self.nodes[to as usize].first[BACKWARD] = next[BACKWARD];
        }
    }

    fn arcs(&self, node: u32, way: usize) -> impl Iterator<Item = u32> {
        let known = |arc: u32| (arc != NONE).then_some(arc);
        let first = known(self.nodes[node as usize].first[way]);
        std::iter::successors(first, move |&arc| known(self.arcs[arc as usize].next[way]))
            .filter(|&arc| self.arcs[arc as usize].cause != Cause::Dropped)
    }

    /// Gives the first order, as near to that of `guess` as the arcs allow. The nodes from `first_tick` on
    /// form a chain, and each assumed arc has one end there. Those that would close a cycle are dropped.
    ///
    /// False if the given arcs have a cycle.
    pub fn sort(
        &mut self,
        guess: &dyn Fn(u32) -> u32,
        first_tick: u32,
        budget: &mut Budget,
    ) -> Result<bool, Spent> {
        budget.step(self.nodes.len() + self.arcs.len() / 4)?;
        let mut waits = vec![0_u32; self.nodes.len()];
        for arc in &self.arcs {
            waits[arc.leads[FORWARD] as usize] += 1;
        }
        let ready = (0..self.nodes.len() as u32).filter(|&node| waits[node as usize] == 0);
        let mut ready: BinaryHeap<_> = ready.map(|node| Reverse((guess(node), node))).collect();
        let mut tick = first_tick;
        for rank in 0..self.nodes.len() as u32 {
            let node = match ready.pop() {
                Some(Reverse((_, node))) => node,
                None => match self.release(tick, budget)? {
                    Some(node) => node,
                    None => return Ok(false),
                },
            };
            tick += u32::from(node == tick);
            self.nodes[node as usize].rank = rank;
            for arc in self.arcs(node, FORWARD) {
                let next = self.arcs[arc as usize].leads[FORWARD];
                waits[next as usize] -= 1;
                if waits[next as usize] == 0 {
                    ready.push(Reverse((guess(next), next)));
                }
            }
        }
        Ok(true)
    }

    /// Finds a node that holds up `tick` and waits only for a later tick, and drops that wait.
    fn release(&mut self, tick: u32, budget: &mut Budget) -> Result<Option<u32>, Spent> {
        let mut node = tick;
        for _ in 0..if (tick as usize) < self.nodes.len() { self.nodes.len() } else { 0 } {
            budget.step(1)?;
            let waits = self.arcs(node, BACKWARD).map(|arc| (arc, self.arcs[arc as usize]));
            let waits = waits.filter(|(_, arc)| self.rank(arc.leads[BACKWARD]) == NONE);
            let Some((index, arc)) = waits.min_by_key(|(_, arc)| arc.cause != Cause::Given) else {
                break;
            };
            if arc.cause == Cause::Assumed && node != tick {
                *self.cause(index) = Cause::Dropped;
                return Ok(Some(node));
            }
            node = arc.leads[BACKWARD];
        }
        Ok(None)
    }

    /// Adds an arc and mends the order, or gives the other arcs of the cycle that it would close.
    pub fn link(
        &mut self,
        (from, to): (u32, u32),
        cause: Cause,
        budget: &mut Budget,
    ) -> Result<Option<Vec<u32>>, Spent> {
        self.moved.clear();
        if self.rank(to) < self.rank(from) {
            let mut after = self.reach(FORWARD, to, from, budget)?;
            let cycle = (self.nodes[from as usize].reached_by != NONE).then(|| {
                let (mut node, mut path) = (from, Vec::new());
                while node != to {
                    path.push(self.nodes[node as usize].reached_by);
                    node = self.arcs[self.nodes[node as usize].reached_by as usize].leads[BACKWARD];
                }
                path
            });
            for &(_, node) in &after {
                self.nodes[node as usize].reached_by = NONE;
            }
            if cycle.is_some() {
                return Ok(cycle);
            }
            let mut moved = self.reach(BACKWARD, from, to, budget)?;
            moved.sort_unstable();
            after.sort_unstable();
            moved.extend(after);
            let mut ranks: Vec<_> = moved.iter().map(|&(rank, _)| rank).collect();
            ranks.sort();
            for (&(_, node), rank) in moved.iter().zip(ranks) {
                self.nodes[node as usize] =
                    Node { rank, reached_by: NONE, ..self.nodes[node as usize] };
                self.moved.push(node);
            }
        }
        self.add((from, to), cause);
        Ok(None)
    }

    /// Marks the nodes that `start` reaches without passing the rank of `goal`, and lists them with their
    /// ranks. Choices are followed last, so that a path to `goal` blames as few as it can.
    fn reach(
        &mut self,
        way: usize,
        start: u32,
        goal: u32,
        budget: &mut Budget,
    ) -> Result<Vec<(u32, u32)>, Spent> {
        let (one, other) = (self.rank(start), self.rank(goal));
        let ranks = one.min(other)..=one.max(other);
        let (mut reached, mut queue, mut looks) = (Vec::new(), VecDeque::from([(start, 0)]), 0);
        while let Some((node, by)) = queue.pop_front() {
            let here = &mut self.nodes[node as usize];
            if here.reached_by != NONE {
                continue;
            }
            here.reached_by = by;
            reached.push((here.rank, node));
            if node == goal {
                break;
            }
            for index in self.arcs(node, way) {
                let arc = &self.arcs[index as usize];
                let next = &self.nodes[arc.leads[way] as usize];
                looks += 1;
                match arc.cause {
                    _ if next.reached_by != NONE || !ranks.contains(&next.rank) => {}
                    Cause::Choice(_) => queue.push_back((arc.leads[way], index)),
                    _ => queue.push_front((arc.leads[way], index)),
                }
            }
        }
        budget.step(reached.len() + looks / 4)?;
        Ok(reached)
    }
}
