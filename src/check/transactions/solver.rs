//! Chooses between the two orders of pairs of writes, so that the graph has no cycle.
//!
//! This is conflict-driven clause learning (Marques-Silva and Sakallah, "GRASP") with two twists. The
//! topological order is the candidate answer, so a pair gets a variable only once that order fails it, and
//! undoing a choice loses no work. And real time is assumed even where the level does not demand it, which
//! keeps each conflict among a few neighbours; an assumption goes once a refutation rests on it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::dag::{Cause, Dag};
use crate::check::Budget;
use crate::check::judgement::Spent;

const NONE: u32 = u32::MAX;

/// Two blocks of one key, in order.
pub(super) type Pair = (u32, u32);

/// Versions of a key that no other may come between. One block precedes another if each of its `exits`
/// precedes the other's entry of the same number.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub register: u32,
    pub entries: [u32; 2],
    pub exits: [u32; 2],
}

/// Why no order works.
#[derive(Default)]
pub(super) struct Refutation {
    /// Every way to order these fails.
    pub pairs: Vec<Pair>,
    /// The numbers of the [bans](Solver::ban) that it rests on.
    pub bans: Vec<u32>,
}

/// Twice a variable's number, plus 1 if its pair is the other way round.
type Literal = u32;

struct Variable {
    pair: Pair,
    /// The literal that is true, if any.
    value: Literal,
    level: u32,
    reason: u32,
    is_marked: bool,
    /// For each of its literals, the clauses to look at when that turns false.
    watchers: [Vec<u32>; 2],
}

#[derive(Default)]
struct Clause {
    literals: Vec<Literal>,
    /// The clauses that it follows from, and the assumed arcs or the ban.
    premises: Vec<u32>,
    assumptions: Vec<u32>,
    ban: Option<u32>,
}

pub(super) struct Solver {
    pub dag: Dag,
    pub budget: Budget,
    blocks: Vec<Block>,
    /// The blocks, key by key, in their present order; and where each is in that.
    line: Vec<u32>,
    places: Vec<u32>,
    /// For each node, a linked list of the blocks that it bounds.
    first_bounded: Vec<u32>,
    bounded: Vec<(u32, u32)>,
    /// Places whose block may not be clear of the next, earliest first.
    doubts: BinaryHeap<Reverse<(u32, u32)>>,
    is_in_doubt: Vec<bool>,
    numbers: FxHashMap<Pair, u32>,
    variables: Vec<Variable>,
    clauses: Vec<Clause>,
    trail: Vec<Literal>,
    /// How much of the trail has had its effect, and where each level begins on it.
    propagated: usize,
    levels: Vec<usize>,
}

impl Solver {
    /// `dag` is sorted, and the blocks of each register are together.
    pub fn new(dag: Dag, blocks: Vec<Block>, mut budget: Budget) -> Result<Solver, Spent> {
        budget.hold(dag.bytes() + 128 * blocks.len())?;
        let mut line: Vec<u32> = (0..blocks.len() as u32).collect();
        line.sort_by_key(|&block| {
            let Block { register, entries, .. } = blocks[block as usize];
            (register, dag.rank(entries[1]))
        });
        let (mut first_bounded, mut bounded) = (vec![NONE; dag.nodes()], Vec::new());
        let mut places = vec![0; blocks.len()];
        for (place, &block) in (0..).zip(&line) {
            places[block as usize] = place;
            let Block { entries: [a, b], exits: [c, d], .. } = blocks[block as usize];
            let nodes = [a, b, c, d];
            for (_, &node) in nodes.iter().enumerate().filter(|(at, it)| !nodes[..*at].contains(it))
            {
                bounded.push((block, first_bounded[node as usize]));
                first_bounded[node as usize] = bounded.len() as u32 - 1;
            }
        }
        let mut solver = Solver {
            is_in_doubt: vec![false; blocks.len()],
            doubts: BinaryHeap::new(),
            numbers: FxHashMap::default(),
            variables: Vec::new(),
            clauses: Vec::new(),
            trail: Vec::new(),
            propagated: 0,
            levels: Vec::new(),
            dag,
            budget,
            blocks,
            line,
            places,
            first_bounded,
            bounded,
        };
        for place in 0..solver.line.len() as u32 {
            solver.doubt(place);
        }
        Ok(solver)
    }

    /// Each block with the next of its key.
    pub fn neighbours(&self) -> impl Iterator<Item = Pair> {
        (0..self.line.len() as u32).filter_map(|place| self.pair_at(place))
    }

    fn pair_at(&self, place: u32) -> Option<Pair> {
        let (&one, &other) = (self.line.get(place as usize)?, self.line.get(place as usize + 1)?);
        let [a, b] = [one, other].map(|block| self.blocks[block as usize].register);
        (a == b).then_some((one, other))
    }

    fn arcs(&self, (first, second): Pair) -> impl Iterator<Item = (u32, u32)> + use<> {
        let (exits, entries) =
            (self.blocks[first as usize].exits, self.blocks[second as usize].entries);
        let [one, other] = [0, 1].map(|at| (exits[at], entries[at]));
        [one].into_iter().chain((other != one).then_some(other))
    }

    /// How far the present order is from keeping a pair: 0 if it does.
    fn distance(&self, pair: Pair) -> u32 {
        self.arcs(pair)
            .map(|(from, to)| self.dag.rank(from).saturating_sub(self.dag.rank(to)))
            .max()
            .unwrap_or(0)
    }

    fn doubt(&mut self, place: u32) {
        if let Some((block, _)) = self.pair_at(place)
            && !std::mem::replace(&mut self.is_in_doubt[place as usize], true)
        {
            let rank = self.dag.rank(self.blocks[block as usize].entries[1]);
            self.doubts.push(Reverse((rank, place)));
        }
    }

    /// Mends the order until it keeps the blocks of each key apart, or shows that none does.
    pub fn solve(&mut self) -> Result<Option<Refutation>, Spent> {
        while let Some(Reverse((_, place))) = self.doubts.pop() {
            self.budget.step(1)?;
            self.is_in_doubt[place as usize] = false;
            let Some((one, other)) = self.pair_at(place) else { continue };
            let [kept, swapped] = [(one, other), (other, one)].map(|pair| self.distance(pair));
            if kept == 0 {
                continue;
            }
            if swapped == 0 {
                self.line.swap(place as usize, place as usize + 1);
                (self.places[one as usize], self.places[other as usize]) = (place + 1, place);
                for neighbour in [place.wrapping_sub(1), place + 1] {
                    self.doubt(neighbour);
                }
                continue;
            }
            let literal =
                self.literal(if kept <= swapped { (one, other) } else { (other, one) })?;
            let conflict = self.decide(literal)?;
            let refutation = self.recover(conflict)?;
            if refutation.is_some() {
                return Ok(refutation);
            }
            self.doubt(place);
        }
        // The order is the proof, and checking it costs little.
        assert!(self.dag.is_sorted() && self.neighbours().all(|pair| self.distance(pair) == 0));
        Ok(None)
    }

    /// Learns that these pairs cannot all stand, unless the order has already lost one of them.
    pub fn ban(&mut self, number: u32, pairs: &[Pair]) -> Result<Option<Refutation>, Spent> {
        let mut literals = Vec::new();
        for &pair in pairs {
            if self.distance(pair) > 0 {
                return Ok(None);
            }
            let literal = self.literal(pair)?;
            literals.push(literal ^ 1);
            if self.variable(literal).value == NONE
                && let conflict @ Some(_) = self.decide(literal)?
            {
                return self.recover(conflict);
            }
        }
        let conflict = self.record(Clause { literals, ban: Some(number), ..Clause::default() })?;
        self.recover(Some(conflict))
    }

    /// Whether a pair makes a cycle with no other choice. All choices must have been undone.
    pub fn is_impossible(&mut self, pair: Pair) -> Result<bool, Spent> {
        let mut is_impossible = false;
        for arc in self.arcs(pair) {
            is_impossible |= self.dag.link(arc, Cause::Choice(0), &mut self.budget)?.is_some();
        }
        self.dag.retract(|_| true);
        Ok(is_impossible)
    }

    fn literal(&mut self, (first, second): Pair) -> Result<Literal, Spent> {
        let pair = (first.min(second), first.max(second));
        let number = *self.numbers.entry(pair).or_insert(self.variables.len() as u32);
        if number as usize == self.variables.len() {
            self.budget.hold(256)?;
            let (value, reason, watchers) = (NONE, NONE, Default::default());
            self.variables.push(Variable {
                pair,
                value,
                level: 0,
                reason,
                is_marked: false,
                watchers,
            });
        }
        Ok(2 * number + u32::from(first > second))
    }

    fn variable(&mut self, literal: Literal) -> &mut Variable {
        &mut self.variables[literal as usize / 2]
    }

    fn watchers(&mut self, literal: Literal) -> &mut Vec<u32> {
        &mut self.variable(literal).watchers[literal as usize % 2]
    }

    fn record(&mut self, clause: Clause) -> Result<u32, Spent> {
        let words = clause.literals.len() + clause.premises.len() + clause.assumptions.len();
        self.budget.hold(192 + 8 * words)?;
        self.budget.step(1 + words)?;
        self.clauses.push(clause);
        Ok(self.clauses.len() as u32 - 1)
    }

    fn assign(&mut self, literal: Literal, reason: u32) {
        let level = self.levels.len() as u32;
        let variable = self.variable(literal);
        (variable.value, variable.level, variable.reason) = (literal, level, reason);
        self.trail.push(literal);
    }

    fn decide(&mut self, literal: Literal) -> Result<Option<u32>, Spent> {
        self.levels.push(self.trail.len());
        self.assign(literal, NONE);
        self.propagate()
    }

    /// Draws the consequences of the trail, and gives any clause that they make false.
    fn propagate(&mut self) -> Result<Option<u32>, Spent> {
        while let Some(&literal) = self.trail.get(self.propagated) {
            self.propagated += 1;
            let conflict = match self.link(literal)? {
                None => self.notify(literal ^ 1)?,
                conflict => conflict,
            };
            if conflict.is_some() {
                return Ok(conflict);
            }
        }
        Ok(None)
    }

    fn link(&mut self, literal: Literal) -> Result<Option<u32>, Spent> {
        let (low, high) = self.variable(literal).pair;
        for arc in self.arcs([(low, high), (high, low)][literal as usize % 2]) {
            if let Some(cycle) = self.dag.link(arc, Cause::Choice(literal), &mut self.budget)? {
                let mut clause = Clause { literals: vec![literal ^ 1], ..Clause::default() };
                for arc in cycle {
                    match *self.dag.cause(arc) {
                        Cause::Choice(other) => clause.literals.push(other ^ 1),
                        Cause::Assumed => clause.assumptions.push(arc),
                        Cause::Given | Cause::Dropped => {}
                    }
                }
                return self.record(clause).map(Some);
            }
            for moved in 0..self.dag.moved.len() {
                let mut next = self.first_bounded[self.dag.moved[moved] as usize];
                while let Some(&(block, after)) = self.bounded.get(next as usize) {
                    let place = self.places[block as usize];
                    for place in [place.wrapping_sub(1), place] {
                        if self.pair_at(place).is_some_and(|pair| self.distance(pair) > 0) {
                            self.doubt(place);
                        }
                    }
                    next = after;
                }
            }
        }
        Ok(None)
    }

    /// Each learnt clause watches its first two literals.
    fn notify(&mut self, falsified: Literal) -> Result<Option<u32>, Spent> {
        let mut watchers = std::mem::take(self.watchers(falsified));
        self.budget.step(watchers.len())?;
        let mut conflict = None;
        watchers.retain(|&clause| {
            let literals = &mut self.clauses[clause as usize].literals;
            let value = |literal: Literal| self.variables[literal as usize / 2].value;
            if literals[0] == falsified {
                literals.swap(0, 1);
            }
            let other = literals[0];
            if conflict.is_some() || value(other) == other {
                return true;
            }
            if let Some(open) =
                (2..literals.len()).find(|&at| value(literals[at]) != literals[at] ^ 1)
            {
                literals.swap(1, open);
                let watched = literals[1];
                self.watchers(watched).push(clause);
                return false;
            }
            match value(other) {
                NONE => self.assign(other, clause),
                _ => conflict = Some(clause),
            }
            true
        });
        *self.watchers(falsified) = watchers;
        Ok(conflict)
    }

    fn undo(&mut self, length: usize) {
        for literal in self.trail.drain(length..) {
            self.variables[literal as usize / 2].value = NONE;
        }
        self.propagated = self.propagated.min(length);
        self.dag.retract(|literal| self.variables[literal as usize / 2].value == NONE);
    }

    fn go_back(&mut self, level: u32) {
        if let Some(&length) = self.levels.get(level as usize) {
            self.undo(length);
            self.levels.truncate(level as usize);
        }
    }

    /// Learns from conflicts until there is none, or until one rests on no choice and no assumption.
    fn recover(&mut self, mut conflict: Option<u32>) -> Result<Option<Refutation>, Spent> {
        while let Some(clause) = conflict {
            let level_of = |literal: &Literal| self.variables[*literal as usize / 2].level;
            let level =
                self.clauses[clause as usize].literals.iter().map(level_of).max().unwrap_or(0);
            if level == 0 {
                return Ok(self.conclude(clause));
            }
            self.go_back(level);
            let learnt = self.analyse(clause, level);
            let (asserted, second) = (learnt.literals[0], learnt.literals.get(1).copied());
            let learnt = self.record(learnt)?;
            let level = second.map_or(0, |second| self.variable(second).level);
            self.go_back(level);
            for watched in second.into_iter().flat_map(|second| [asserted, second]) {
                self.watchers(watched).push(learnt);
            }
            self.assign(asserted, learnt);
            conflict = self.propagate()?;
        }
        Ok(None)
    }

    /// Resolves until one literal of this level is left. That comes first, and the latest other second.
    fn analyse(&mut self, mut clause: u32, level: u32) -> Clause {
        let mut learnt = Clause { literals: vec![NONE], ..Clause::default() };
        let (mut open, mut at, mut resolved) = (0, self.trail.len(), NONE);
        loop {
            learnt.premises.push(clause);
            for &literal in
                self.clauses[clause as usize].literals.iter().filter(|&&it| it != resolved)
            {
                let variable = &mut self.variables[literal as usize / 2];
                if variable.level > 0 && !std::mem::replace(&mut variable.is_marked, true) {
                    if variable.level == level { open += 1 } else { learnt.literals.push(literal) }
                }
            }
            resolved = loop {
                at -= 1;
                if std::mem::take(&mut self.variable(self.trail[at]).is_marked) {
                    break self.trail[at];
                }
            };
            open -= 1;
            if open == 0 {
                break;
            }
            clause = self.variable(resolved).reason;
        }
        learnt.literals[0] = resolved ^ 1;
        for &literal in &learnt.literals {
            self.variable(literal).is_marked = false;
        }
        learnt.literals[1..]
            .sort_by_key(|&literal| Reverse(self.variables[literal as usize / 2].level));
        learnt
    }

    /// Traces a conflict that no choice caused, and starts afresh from the present order. It is a
    /// refutation unless it rests on assumptions, which are then dropped.
    fn conclude(&mut self, conflict: u32) -> Option<Refutation> {
        let (mut refutation, mut is_proof, mut pending) =
            (Refutation::default(), true, vec![conflict]);
        while let Some(clause) = pending.pop() {
            let clause = std::mem::take(&mut self.clauses[clause as usize]);
            pending.extend(clause.premises);
            refutation.bans.extend(clause.ban);
            for arc in clause.assumptions {
                *self.dag.cause(arc) = Cause::Dropped;
                is_proof = false;
            }
            for literal in clause.literals {
                let variable = self.variable(literal);
                if variable.value == literal ^ 1 && variable.level == 0 {
                    pending.push(variable.reason);
                }
                if !std::mem::replace(&mut variable.is_marked, true) {
                    refutation.pairs.push(variable.pair);
                }
            }
        }
        self.undo(0);
        self.levels.clear();
        self.clauses.clear();
        self.variables.clear();
        self.numbers = FxHashMap::default();
        is_proof.then_some(refutation)
    }
}
