//! A quick look for a linearization, which keeps only the most promising orders. It can find, but not refute.
//!
//! Where values repeat, the full search spends uncertain calls as fast as they come, and then must undo
//! much to get one back. This one prefers the orders that spend the fewest, so a reserve builds up.

use std::cmp::Reverse;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::{Bits, Budget, Call, Machine, Rounds, Spent};

/// How many orders are kept. At a dead end it goes back and keeps this many times more.
const WIDTH: usize = 4;
const WIDTH_MAX: usize = 4096;
/// The rounds between the places that it can go back to.
const STRIDE: usize = 16;
/// The most calls that one round places before the one that is due.
const DEPTH: usize = 5;
/// What spending an uncertain call adds to a candidate's cost.
const GUESS_COST: i64 = 8;

#[derive(Clone)]
struct Candidate<State> {
    /// The open certain calls that are already in the order.
    placed: Bits,
    state: State,
    /// How many uncertain calls of each class are.
    used: Rc<Vec<u32>>,
    /// The latest moment of a blind write. Any other that was open then can hide just before it.
    overwritten_at: u32,
    cost: i64,
}

type Candidates<M> = Vec<Candidate<<M as Machine>::State>>;

struct Beam<'a, M: Machine> {
    machine: &'a M,
    calls: &'a [Call<M::Step>],
    rounds: &'a Rounds,
    width: usize,
    budget: Budget,
}

/// Whether it finds a linearization.
pub(super) fn finds<M: Machine>(
    machine: &M,
    calls: &[Call<M::Step>],
    rounds: &Rounds,
    budget: Budget,
) -> Result<bool, Spent> {
    let mut beam = Beam { machine, calls, rounds, width: WIDTH, budget };
    let used = Rc::new(vec![0; rounds.classes.len()]);
    let (placed, state) = (Bits::default(), machine.initial());
    let mut candidates = vec![Candidate { placed, state, used, overwritten_at: 0, cost: 0 }];
    let (mut round, mut dead_end, mut saved) = (0, 0, Vec::new());
    while let Some(open) = rounds.open(round) {
        if round % STRIDE == 0 {
            beam.budget.hold(candidates.len() * (128 + 4 * rounds.classes.len()))?;
            saved.push(candidates.clone());
        }
        candidates = beam.advance(candidates, open)?;
        round += 1;
        if candidates.is_empty() {
            if beam.width >= WIDTH_MAX {
                return Ok(false);
            }
            (dead_end, beam.width) = (round.max(dead_end), beam.width * WIDTH);
            saved.truncate(saved.len().saturating_sub(beam.width.ilog(WIDTH) as usize).max(1));
            candidates = saved.pop().unwrap_or_default();
            round = saved.len() * STRIDE;
        } else if round > dead_end + STRIDE {
            beam.width = WIDTH;
        }
    }
    Ok(true)
}

impl<M: Machine> Beam<'_, M> {
    /// Extends the candidates until they hold the first of the open calls.
    fn advance(
        &mut self,
        mut waiting: Candidates<M>,
        open: &[u32],
    ) -> Result<Candidates<M>, Spent> {
        let (due, mut done) = (&self.calls[open[0] as usize], Vec::new());
        self.budget.step(waiting.len() * (1 + open.len() / 4))?;
        for candidate in &mut waiting {
            self.place_reads(candidate, open);
        }
        self.collect_done(&mut waiting, open[0], &mut done);
        for _ in 0..=DEPTH {
            let mut next = Vec::new();
            for candidate in waiting {
                self.extend(&candidate, open, &mut next)?;
                if self.machine.is_blind(&due.step) && due.start < candidate.overwritten_at {
                    done.push(candidate);
                }
            }
            self.collect_done(&mut next, open[0], &mut done);
            waiting = self.narrow(next);
            done.sort_by_key(|candidate| candidate.cost);
            if let Some(worst) = done.get(self.width - 1) {
                waiting.retain(|candidate| candidate.cost < worst.cost);
            }
        }
        Ok(self.narrow(done))
    }

    /// Moves out those that hold the due call, which is then no longer open.
    fn collect_done(&self, waiting: &mut Candidates<M>, due: u32, done: &mut Candidates<M>) {
        let bit = self.rounds.bits[due as usize];
        for mut candidate in waiting.extract_if(.., |it| it.placed.has(bit)) {
            candidate.placed.flip(bit);
            candidate.cost -= self.cost(due);
            done.push(candidate);
        }
    }

    /// To place a blind write early loses the chance to use it. Any other call is then no longer owed.
    fn cost(&self, call: u32) -> i64 {
        if self.machine.is_blind(self.step(call)) { 1 } else { -2 }
    }

    fn step(&self, call: u32) -> &M::Step {
        &self.calls[call as usize].step
    }

    fn is_placed(&self, candidate: &Candidate<M::State>, call: u32) -> bool {
        candidate.placed.has(self.rounds.bits[call as usize])
    }

    fn place(&self, candidate: &mut Candidate<M::State>, call: u32) {
        candidate.placed.flip(self.rounds.bits[call as usize]);
        candidate.cost += self.cost(call);
    }

    fn place_reads(&self, candidate: &mut Candidate<M::State>, open: &[u32]) {
        for &call in open {
            if !self.is_placed(candidate, call)
                && self.machine.is_read_only(self.step(call))
                && self.machine.apply(&candidate.state, self.step(call)).is_some()
            {
                self.place(candidate, call);
            }
        }
    }

    /// Adds to `next` the candidate with each call that is worth placing after it.
    fn extend(
        &mut self,
        from: &Candidate<M::State>,
        open: &[u32],
        next: &mut Candidates<M>,
    ) -> Result<(), Spent> {
        let Beam { machine, calls, rounds, .. } = *self;
        self.budget.step(open.len() + rounds.classes.len())?;
        let now = calls[open[0] as usize].end;
        let owed = || open.iter().copied().filter(|&call| !self.is_placed(from, call));
        let uncertain = rounds.classes.iter().enumerate().filter_map(|(class, members)| {
            let call = *members.get(from.used[class] as usize)?;
            (calls[call as usize].start < now).then_some((call, Some(class)))
        });
        for (call, class) in owed().map(|call| (call, None)).chain(uncertain) {
            let Some(state) = machine.apply(&from.state, self.step(call)) else { continue };
            let is_blind = machine.is_blind(self.step(call));
            let needs_it = |other| {
                !machine.is_blind(self.step(other))
                    && machine.apply(&state, self.step(other)).is_some()
            };
            // A write that nothing needs yet can wait, and so can any uncertain call.
            let is_useful = class.is_none() && !is_blind || owed().any(needs_it);
            if call != open[0] && (state == from.state || !is_useful) {
                continue;
            }
            let overwritten_at = if is_blind { now } else { from.overwritten_at };
            let mut candidate = Candidate { state, overwritten_at, ..from.clone() };
            match class {
                Some(class) => {
                    Rc::make_mut(&mut candidate.used)[class] += 1;
                    candidate.cost += GUESS_COST;
                }
                None => self.place(&mut candidate, call),
            }
            self.place_reads(&mut candidate, open);
            next.push(candidate);
        }
        Ok(())
    }

    /// The cheapest that differ.
    fn narrow(&self, mut candidates: Candidates<M>) -> Candidates<M> {
        candidates.sort_by_key(|it| (it.cost, Reverse(it.overwritten_at)));
        let mut seen = FxHashSet::default();
        let is_new = |it: &Candidate<M::State>| seen.insert((it.placed.clone(), it.state.clone()));
        candidates.into_iter().filter(is_new).take(self.width).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Search, explore};
    use super::*;
    use crate::history::{Ids, NEVER};
    use crate::random::{Choices, Key};

    /// A step may find a value, and leaves one.
    struct Cell;

    impl Machine for Cell {
        type State = u32;
        type Step = (Option<u32>, u32);

        fn initial(&self) -> u32 {
            0
        }

        fn apply(&self, state: &u32, &(finds, leaves): &Self::Step) -> Option<u32> {
            finds.is_none_or(|it| it == *state).then_some(leaves)
        }

        fn is_read_only(&self, &(finds, leaves): &Self::Step) -> bool {
            finds == Some(leaves)
        }

        fn is_blind(&self, step: &Self::Step) -> bool {
            step.0.is_none()
        }

        fn tell(&self, _: &[&Self::Step], _: &Self::Step, _: &Ids) -> String {
            unreachable!("nothing is explained here")
        }
    }

    #[test]
    fn it_finds_only_orders_that_the_full_search_finds_and_nearly_all_of_those() {
        let (mut legal, mut found) = (0, 0);
        for seed in 0..20_000 {
            let call = |index: u32| {
                let draw = |what: u32, bound| {
                    Choices::new(seed).below(Key(u64::from(8 * index + what)), bound) as u32
                };
                let (finds, leaves) = (draw(0, 3), draw(1, 3));
                let step = [(None, leaves), (Some(leaves), leaves), (Some(finds), leaves)];
                let (step, start) = (step[draw(2, 3) as usize], 64 * index);
                let end = if draw(3, 6) == 0 { NEVER } else { start + 64 * draw(4, 5) + 1 + index };
                Call { step, start, end, class: u64::from(4 * step.0.unwrap_or(3) + leaves) }
            };
            let (calls, mut budget) = ((0..4 + seed as u32 % 30).map(call), Budget::default());
            let calls: Vec<_> = calls.collect();
            let rounds = Rounds::new(&calls, &mut budget).unwrap();
            let is_legal = explore(&Cell, &calls, &rounds, false, budget) == Ok(Search::Legal);
            let is_found = finds(&Cell, &calls, &rounds, budget).unwrap();
            assert!(is_legal || !is_found, "seed {seed}");
            (legal, found) = (legal + u32::from(is_legal), found + u32::from(is_found));
        }
        assert!((2_000..18_000).contains(&legal) && found > legal * 95 / 100, "{found} of {legal}");
    }
}
