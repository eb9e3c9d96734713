//! A first-in, first-out queue.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Case;
use crate::check::judgement::Unfit;
use crate::check::linearizable::Machine;
use crate::check::object::{Object, Order, class, lacks};
use crate::check::{Budget, Verdict};
use crate::history::{Id, NEVER, NIL, Status};

enum Step {
    Enqueue(Id),
    /// What it got, if that is known. `NIL` means that the queue was empty.
    Dequeue(Option<Id>),
}

/// Stands for every value that no dequeue returns, since their order cannot matter.
const UNREAD: Id = Id::MAX;

#[derive(Default)]
struct Queue {
    /// For each value that is enqueued once and dequeued, when that dequeue began and ended. It lets the
    /// search drop a wrong order of enqueues at once, not when they reach the front.
    leaves: FxHashMap<Id, (u32, u32)>,
}

impl Machine for Queue {
    type State = VecDeque<Id>;
    type Step = Step;

    fn initial(&self) -> Self::State {
        VecDeque::new()
    }

    fn apply(&self, state: &Self::State, step: &Step) -> Option<Self::State> {
        let is_legal = match step {
            Step::Enqueue(value) => self.leaves.get(value).is_none_or(|(_, end)| {
                state
                    .iter()
                    .all(|ahead| self.leaves.get(ahead).is_none_or(|(start, _)| start < end))
            }),
            Step::Dequeue(got) => {
                got.is_none_or(|got| got == state.front().copied().unwrap_or(NIL))
            }
        };
        let mut state = is_legal.then(|| state.clone())?;
        match step {
            Step::Enqueue(value) => state.push_back(*value),
            Step::Dequeue(_) => _ = state.pop_front(),
        }
        Some(state)
    }

    fn is_read_only(&self, step: &Step) -> bool {
        matches!(step, Step::Dequeue(Some(NIL)))
    }

    fn bytes(&self, state: &Self::State) -> usize {
        4 * state.len()
    }
}

impl Case<'_> {
    pub(super) fn queue(&self) -> Result<Verdict, Unfit> {
        let (log, mut ids) = (self.log, self.log.ids());
        let (plain, mut object) = (Queue::default(), Object::default());
        let (mut eager, mut enqueues) = (Queue::default(), FxHashMap::<Id, u32>::default());
        let mut has_unknown_dequeue = false;
        for entry in self.entries {
            let step = match log.f(entry) {
                "enqueue" if log.argument(entry).is_nil() => {
                    return Err(Unfit::new(
                        entry,
                        "nil cannot be enqueued, as it stands for an empty queue",
                    ));
                }
                "enqueue" => Step::Enqueue(ids.of(log.argument(entry))),
                "dequeue" => Step::Dequeue(entry.is_ok().then(|| ids.of(log.at(entry.output)))),
                _ => return Err(lacks(log, entry, "queue", "`enqueue` and `dequeue`")),
            };
            match step {
                _ if entry.status == Status::Fail => {}
                Step::Enqueue(value) => *enqueues.entry(value).or_default() += 1,
                Step::Dequeue(Some(value)) => {
                    _ = eager.leaves.insert(value, (entry.invoked, entry.completed))
                }
                Step::Dequeue(None) => has_unknown_dequeue = true,
            }
            object.add(&plain, entry, step, class(log, &mut ids, entry));
        }
        for call in &mut object.calls {
            if matches!(call.step, Step::Enqueue(value) if !eager.leaves.contains_key(&value)) {
                (call.step, call.class) = (Step::Enqueue(UNREAD), u64::MAX);
            }
        }
        eager.leaves.retain(|value, _| enqueues.get(value) == Some(&1));
        if !has_unknown_dequeue {
            eager.leaves.insert(UNREAD, (NEVER - 1, NEVER));
        }
        let budget = self.rules.budget;
        let verdict = object.judge(&eager, log, Order::Linearizable, budget);
        Ok(match verdict {
            Verdict::Holds { .. } => verdict,
            _ if !self.is_local() => object.judge(&plain, log, self.order, budget),
            // The plain search blames the dequeue, which reads better, if it can finish.
            _ => match object.judge(
                &plain,
                log,
                self.order,
                Budget { steps: budget.steps / 100, ..budget },
            ) {
                Verdict::Unknown(_) => verdict,
                clearer => clearer,
            },
        })
    }
}
