//! A first-in, first-out queue, and one that owes only that all that goes in comes out.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Subhistory;
use super::fifo::Fifo;
use crate::check::judgement::{Unfit, violated};
use crate::check::linearizable::Machine;
use crate::check::object::{Object, Order, Words, lacks};
use crate::check::{Budget, Verdict};
use crate::history::{Entry, Id, Ids, NEVER, NIL, Status};
use crate::wording::counted;

pub(super) enum Step {
    Enqueue(Id),
    Dequeue(Take),
}

/// A dequeue. A drain is one after another, until the queue is found empty.
#[derive(Clone, Copy)]
pub(super) struct Take {
    /// What it got, if that is known. `NIL` means that the queue was empty.
    pub got: Option<Id>,
    /// The drain that it is part of, and its place in that.
    drain: Option<u32>,
    pub ordinal: u32,
}

/// Stands for every value that no dequeue returns, since their order cannot matter.
const UNREAD: Id = Id::MAX;

#[derive(Default)]
struct Queue {
    /// For each value that is enqueued once and dequeued, when that dequeue began and ended. It lets the
    /// search drop a wrong order of enqueues at once, not when they reach the front.
    leaves: FxHashMap<Id, (u32, u32)>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    values: VecDeque<Id>,
    /// Each drain that is under way, and how many it has taken. Sorted.
    drains: Vec<(u32, u32)>,
}

impl Machine for Queue {
    type State = State;
    type Step = Step;

    fn initial(&self) -> State {
        State::default()
    }

    fn apply(&self, state: &State, step: &Step) -> Option<State> {
        let is_legal = match step {
            Step::Enqueue(value) => self.leaves.get(value).is_none_or(|(_, end)| {
                state
                    .values
                    .iter()
                    .all(|ahead| self.leaves.get(ahead).is_none_or(|(start, _)| start < end))
            }),
            Step::Dequeue(Take { got, drain, ordinal }) => {
                let taken =
                    state.drains.iter().find(|it| Some(it.0) == *drain).map_or(0, |it| it.1);
                taken == *ordinal
                    && got.is_none_or(|got| got == state.values.front().copied().unwrap_or(NIL))
            }
        };
        let mut state = is_legal.then(|| state.clone())?;
        match *step {
            Step::Enqueue(value) => state.values.push_back(value),
            Step::Dequeue(Take { got, drain, ordinal }) => {
                state.values.pop_front();
                state.drains.retain(|it| Some(it.0) != drain);
                state
                    .drains
                    .extend(drain.filter(|_| got != Some(NIL)).map(|drain| (drain, ordinal + 1)));
                state.drains.sort_unstable();
            }
        }
        Some(state)
    }

    fn is_read_only(&self, step: &Step) -> bool {
        matches!(step, Step::Dequeue(Take { got: Some(NIL), ordinal: 0, .. }))
    }

    fn tell(&self, past: &[&Step], stuck: &Step, ids: &Ids) -> String {
        match (stuck, self.after(past.iter().copied()).values.front()) {
            (Step::Enqueue(_), _) => {
                "the queue held a value that did not come out before its own".to_owned()
            }
            (_, None) => "the queue was empty".to_owned(),
            (_, Some(&UNREAD)) => {
                "a value that nobody got was at the front of the queue".to_owned()
            }
            (_, Some(&front)) => format!("{} was at the front of the queue", ids.show(front)),
        }
    }

    fn has_writes(&self) -> bool {
        false
    }

    fn bytes(&self, state: &State) -> usize {
        4 * state.values.len() + 8 * state.drains.len()
    }
}

impl Subhistory<'_> {
    fn enqueued(&self, entry: &Entry, ids: &mut Ids) -> Result<Id, Unfit> {
        match ids.of(self.log.argument(entry)) {
            NIL => {
                Err(Unfit::new(entry, "nil cannot be enqueued, as it stands for an empty queue"))
            }
            value => Ok(value),
        }
    }

    /// The values that a dequeue or a drain is known to have got.
    fn dequeued(&self, entry: &Entry, ids: &mut Ids) -> Result<Vec<Id>, Unfit> {
        let (output, mut values) = (self.log.at(entry.output), Vec::new());
        match self.log.f(entry) {
            _ if !entry.is_ok() => {}
            "dequeue" => values.push(ids.of(output)),
            _ => ids
                .of_items(output, &mut values)
                .ok_or_else(|| Unfit::new(entry, "a drain must give a list"))?,
        }
        values.retain(|&value| value != NIL);
        Ok(values)
    }

    pub(super) fn queue(&self) -> Result<Verdict, Unfit> {
        let (log, mut ids) = (self.log, self.log.ids());
        let (plain, mut object) = (Queue::default(), Object::default());
        let (mut may_take_all, unknown) = (true, Take { got: None, drain: None, ordinal: 0 });
        for entry in self.entries {
            let mut add = |step, class: Id| object.add(&plain, entry, step, class.into());
            match log.f(entry) {
                "enqueue" => {
                    let value = self.enqueued(entry, &mut ids)?;
                    add(Step::Enqueue(value), value);
                }
                "dequeue" => {
                    let got = entry.is_ok().then(|| ids.of(log.at(entry.output)));
                    add(Step::Dequeue(Take { got, ..unknown }), NIL);
                }
                "drain" if entry.is_ok() => {
                    for (ordinal, value) in
                        (0..).zip(self.dequeued(entry, &mut ids)?.into_iter().chain([NIL]))
                    {
                        add(
                            Step::Dequeue(Take {
                                got: Some(value),
                                drain: Some(entry.invoked),
                                ordinal,
                            }),
                            NIL,
                        );
                    }
                }
                // The first drain in doubt can take all that a later one could, unless processes are ordered.
                "drain" if entry.status == Status::Info && may_take_all => {
                    may_take_all = !self.is_local();
                    let enqueues = self.entries.iter().filter(|it| log.f(it) == "enqueue");
                    for _ in enqueues {
                        add(Step::Dequeue(unknown), NIL);
                    }
                }
                "drain" => {}
                _ => return Err(lacks(log, entry, "queue", "`enqueue`, `dequeue` and `drain`")),
            }
        }
        let budget = self.rules.budget;
        if let Err(spent) = object.afford(budget) {
            return Ok(budget.unknown(spent));
        }
        let words = Words { log, ids: &ids };
        let fifo = Fifo::new(&object, words);
        if let Some(verdict) = fifo.refute(self.order) {
            return Ok(verdict);
        }
        let is_early = !self.is_local() && fifo.refute(Order::Linearizable).is_some();
        match (fifo.is_unique() && !is_early).then(|| fifo.decide()) {
            Some(None) => Ok(object.holds()),
            Some(Some(verdict)) if self.is_local() => Ok(verdict),
            _ => Ok(self.search_queue(object, words)),
        }
    }

    fn search_queue(&self, mut object: Object<Step>, words: Words) -> Verdict {
        let (plain, mut eager) = (Queue::default(), Queue::default());
        let (mut enqueues, mut has_unknown_dequeue) = (FxHashMap::<Id, u32>::default(), false);
        for call in &object.calls {
            match call.step {
                Step::Enqueue(value) => *enqueues.entry(value).or_default() += 1,
                Step::Dequeue(Take { got: Some(value), .. }) => {
                    _ = eager.leaves.insert(value, (call.start, call.end))
                }
                Step::Dequeue(_) => has_unknown_dequeue = true,
            }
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
        let verdict = object.judge(&eager, words, Order::Linearizable, budget);
        match verdict {
            Verdict::Holds { .. } => verdict,
            _ if !self.is_local() => object.judge(&plain, words, self.order, budget),
            // The plain search blames the dequeue, which reads better, if it can finish.
            _ => match object.judge(
                &plain,
                words,
                self.order,
                Budget { steps: budget.steps / 100, ..budget },
            ) {
                Verdict::Unknown(_) => verdict,
                clearer => clearer,
            },
        }
    }

    /// As in Jepsen, a value may come out in any order and more than once, but it must come out.
    pub(super) fn total_queue(&self) -> Result<Verdict, Unfit> {
        let (log, mut ids) = (self.log, self.log.ids());
        let (mut enqueues, mut outs) = (Vec::new(), Vec::new());
        for entry in self.entries {
            match log.f(entry) {
                "enqueue" => enqueues.push((self.enqueued(entry, &mut ids)?, entry)),
                "dequeue" | "drain" => {
                    outs.extend(self.dequeued(entry, &mut ids)?.into_iter().map(|it| (it, entry)))
                }
                _ => {
                    return Err(lacks(
                        log,
                        entry,
                        "total-queue",
                        "`enqueue`, `dequeue` and `drain`",
                    ));
                }
            }
        }
        let mut counts: FxHashMap<Id, i64> = enqueues.iter().map(|it| (it.0, 0)).collect();
        for &(value, entry) in &outs {
            let Some(count) = counts.get_mut(&value) else {
                let text = format!(
                    "{} got {}, which nobody had tried to enqueue",
                    log.phrase(entry),
                    ids.show(value)
                );
                return Ok(violated("unexpected", text, [entry]));
            };
            *count += 1;
        }
        enqueues.retain(|(_, entry)| entry.is_ok());
        let examined = (enqueues.len() + outs.len()) as u64;
        enqueues.retain(|(value, _)| {
            counts.get_mut(value).is_some_and(|count| std::mem::replace(count, *count - 1) <= 0)
        });
        let Some(&(_, lost)) = enqueues.first() else { return Ok(Verdict::Holds { examined }) };
        let drains = || self.entries.iter().filter(|entry| log.f(entry) == "drain");
        if let Some(crashed) = drains().find(|drain| drain.status == Status::Info) {
            let [lost, crashed] = [lost, crashed].map(|entry| log.phrase(entry));
            return Ok(Verdict::Unknown(format!(
                "{lost} never came out, unless {crashed} took it"
            )));
        }
        if log.is_cut_short {
            let reason = "the run was cut short before the queue was drained";
            return Ok(Verdict::Unknown(reason.to_owned()));
        }
        let drain = drains().rfind(|drain| drain.is_ok());
        let mut text = format!("{} never came out", log.phrase(lost));
        text += &drain.map_or(", and no drain succeeded".to_owned(), |it| {
            format!(", not even in {}", log.phrase(it))
        });
        if enqueues.len() > 1 {
            text += &format!("; in all, {} are lost", counted(enqueues.len(), "value"));
        }
        Ok(violated("lost", text, [lost].into_iter().chain(drain)))
    }
}
