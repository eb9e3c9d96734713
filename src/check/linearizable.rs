//! The search for a linearization, after Wing and Gong, with Lowe's cache of configurations.

use rustc_hash::FxHashSet;

use super::Model;

/// An operation that may have taken effect. Times are event indices, so none are equal.
pub(super) struct Call<Step> {
    pub step: Step,
    pub start: usize,
    /// `None` if the outcome is unknown: it may take effect at any later time, or never.
    pub end: Option<usize>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Search {
    Linearizable,
    /// No order explains the history up to the end of this call.
    Impossible {
        call: usize,
    },
    OutOfSteps,
}

/// Which calls are placed: every certain one before `next`, none after it but `extra`.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Configuration<State> {
    /// An index into the certain calls, ordered by their ends.
    next: usize,
    /// Sorted indices of calls.
    extra: Vec<u32>,
    state: State,
}

/// Places calls just in time: each round must place the call that ends next, and may first place any
/// that overlap it.
pub(super) fn search<M: Model>(
    model: &M,
    calls: &[&Call<M::Step>],
    steps_left: &mut u64,
) -> Search {
    let mut by_end: Vec<usize> =
        (0..calls.len()).filter(|&call| calls[call].end.is_some()).collect();
    by_end.sort_unstable_by_key(|&call| calls[call].end);
    let mut overlapping = Overlaps::new(calls, &by_end);
    let mut seen = FxHashSet::default();
    let mut stack = vec![Configuration { next: 0, extra: Vec::new(), state: model.initial() }];
    let mut furthest = 0;
    while let Some(mut current) = stack.pop() {
        while let Some(&due) = by_end.get(current.next)
            && let Ok(position) = current.extra.binary_search(&(due as u32))
        {
            current.extra.remove(position);
            current.next += 1;
        }
        furthest = furthest.max(current.next);
        if current.next == by_end.len() {
            return Search::Linearizable;
        }
        if !seen.insert(current.clone()) {
            continue;
        }
        let first_child = stack.len();
        for &call in overlapping.at(current.next) {
            let Some(steps) = steps_left.checked_sub(1) else { return Search::OutOfSteps };
            *steps_left = steps;
            let Err(position) = current.extra.binary_search(&call) else { continue };
            let Call { step, end, .. } = calls[call as usize];
            let Some(state) = model.apply(&current.state, step) else { continue };
            if end.is_none() && state == current.state {
                continue;
            }
            let mut extra = current.extra.clone();
            extra.insert(position, call);
            // A read that is legal now can only lose by waiting, so there is nothing else to try.
            let is_forced = model.is_read_only(step);
            if is_forced {
                stack.truncate(first_child);
            }
            stack.push(Configuration { next: current.next, extra, state });
            if is_forced {
                break;
            }
        }
    }
    Search::Impossible { call: by_end[furthest] }
}

/// For each certain call, the calls that are open when it ends, worked out as the search gets there.
struct Overlaps<'a, Step> {
    calls: &'a [&'a Call<Step>],
    by_end: &'a [usize],
    started: usize,
    rounds: Vec<Vec<u32>>,
}

impl<'a, Step> Overlaps<'a, Step> {
    fn new(calls: &'a [&'a Call<Step>], by_end: &'a [usize]) -> Self {
        debug_assert!(calls.is_sorted_by_key(|call| call.start));
        Overlaps { calls, by_end, started: 0, rounds: Vec::new() }
    }

    /// The likeliest come last, where the search's stack takes them first.
    fn at(&mut self, round: usize) -> &[u32] {
        while self.rounds.len() <= round {
            let end = self.calls[self.by_end[self.rounds.len()]].end;
            let mut open = self.rounds.last().cloned().unwrap_or_default();
            open.retain(|&call| {
                self.calls[call as usize].end.is_none_or(|other| Some(other) >= end)
            });
            while self.calls.get(self.started).is_some_and(|call| Some(call.start) < end) {
                open.push(self.started as u32);
                self.started += 1;
            }
            open.sort_by_key(|&call| {
                std::cmp::Reverse(self.calls[call as usize].end.unwrap_or(usize::MAX))
            });
            self.rounds.push(open);
        }
        &self.rounds[round]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::Register;
    use crate::history::Value;
    use crate::random::{Choices, Key};

    type RegisterCall = Call<<Register as Model>::Step>;

    fn random_calls(seed: u64) -> Vec<RegisterCall> {
        let choices = Choices::new(seed);
        let count = 1 + choices.below(Key(0), 7) as usize;
        let mut times: Vec<usize> = (0..2 * count).collect();
        choices.shuffle(Key(1), &mut times);
        let call = |(index, pair): (usize, &[usize])| {
            let draw = |what, bound| choices.below(Key(2).with(index as u64).with(what), bound);
            let value = |what| Value::from(draw(what, 3).checked_sub(1));
            let end = (draw(0, 4) > 0).then_some(pair[0].max(pair[1]));
            let (f, input) = match draw(1, 3) {
                0 => ("read", Value::Nil),
                1 => ("write", value(2)),
                _ => ("cas", (value(2), value(3)).into()),
            };
            let step = Register.parse(f, &input, end.map(|_| value(4)).as_ref()).unwrap();
            Call { step, start: pair[0].min(pair[1]), end }
        };
        let mut calls: Vec<_> = times.chunks(2).enumerate().map(call).collect();
        calls.sort_by_key(|call| call.start);
        calls
    }

    fn brute_force(state: &Value, left: &[&RegisterCall]) -> bool {
        left.iter().all(|call| call.end.is_none())
            || (0..left.len()).any(|index| {
                let mut rest = left.to_vec();
                let call = rest.remove(index);
                rest.iter().all(|other| other.end.is_none_or(|end| end > call.start))
                    && Register
                        .apply(state, &call.step)
                        .is_some_and(|next| brute_force(&next, &rest))
            })
    }

    #[test]
    fn the_search_agrees_with_brute_force() {
        let mut accepted = 0;
        for seed in 0..20_000 {
            let calls = random_calls(seed);
            let calls: Vec<_> = calls.iter().collect();
            let expected = brute_force(&Value::Nil, &calls);
            let found = search(&Register, &calls, &mut { u64::MAX });
            assert_eq!(found == Search::Linearizable, expected, "seed {seed}");
            accepted += u32::from(expected);
        }
        assert!((4_000..16_000).contains(&accepted), "a lopsided sample: {accepted}");
    }

    #[test]
    fn a_spent_budget_is_no_answer() {
        let step = Register.parse("write", &1.into(), None).unwrap();
        let call = Call { step, start: 0, end: Some(1) };
        assert_eq!(search(&Register, &[&call], &mut 0), Search::OutOfSteps);
    }
}
