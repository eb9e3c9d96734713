//! Queues without a search: faults that counting shows, and all histories whose values are unique.
//!
//! Such a history is linearizable unless a value comes from nowhere, comes twice, or overtakes another, or
//! the queue is found empty while it never is (Henzinger, Sezgin and Vafeiadis, "Aspect-Oriented
//! Linearizability Proofs"). Dequeues in doubt are given the values that nobody got, earliest to earliest,
//! which for both of the last two is the best that can be done.

use rustc_hash::FxHashMap;

use super::queue::{Step, Take};
use crate::check::Verdict;
use crate::check::linearizable::Call;
use crate::check::object::{Object, Order, Words};
use crate::history::{Id, NEVER, NIL};

/// The enqueues of a value in order of their starts, and its dequeues in order of their ends.
#[derive(Default)]
struct Uses {
    enqueues: Vec<usize>,
    dequeues: Vec<usize>,
}

/// A value that is surely in the queue from when its enqueue ends until `leaves`.
#[derive(Clone, Copy)]
struct Stay {
    enqueue: usize,
    dequeue: Option<usize>,
    leaves: u32,
}

pub(super) struct Fifo<'a> {
    object: &'a Object<Step>,
    calls: &'a [Call<Step>],
    words: Words<'a>,
    uses: FxHashMap<Id, Uses>,
    /// The dequeues that got a value, with it, in order of their ends.
    deliveries: Vec<(usize, Id)>,
}

impl<'a> Fifo<'a> {
    pub fn new(object: &'a Object<Step>, words: Words<'a>) -> Fifo<'a> {
        let (calls, mut uses, mut deliveries) =
            (&object.calls, FxHashMap::<Id, Uses>::default(), Vec::new());
        for (index, call) in calls.iter().enumerate() {
            match call.step {
                Step::Enqueue(value) => uses.entry(value).or_default().enqueues.push(index),
                Step::Dequeue(Take { got: Some(value), .. }) if value != NIL => {
                    deliveries.push((index, value))
                }
                Step::Dequeue(_) => {}
            }
        }
        deliveries.sort_by_key(|&(call, _)| calls[call].end);
        for &(call, value) in &deliveries {
            uses.entry(value).or_default().dequeues.push(call);
        }
        Fifo { object, calls, words, uses, deliveries }
    }

    /// Finds a value that came out more often than it had gone in.
    pub fn refute(&self, order: Order) -> Option<Verdict> {
        self.deliveries.iter().find_map(|&(call, value)| {
            let Uses { enqueues, dequeues } = &self.uses[&value];
            let end = |call: usize| (self.calls[call].end, call);
            let earlier = dequeues.partition_point(|&other| end(other) < end(call));
            let is_in_time = |it: usize| {
                order == Order::Sequential || self.calls[it].start < self.calls[call].end
            };
            let (name, context, fault) = match (enqueues.get(earlier), enqueues.last()) {
                (Some(&enqueue), _) if is_in_time(enqueue) => return None,
                (Some(&late), _) if earlier == 0 => {
                    ("future read", vec![late], format!("before {} began", self.phrase(late)))
                }
                (_, Some(_)) => {
                    let (source, taker) = (enqueues[earlier - 1], dequeues[earlier - 1]);
                    let fault = format!(
                        "more often than it had gone in: {} also got it, after {}",
                        self.phrase(taker),
                        self.phrase(source)
                    );
                    ("duplicate delivery", vec![source, taker], fault)
                }
                (_, None) => (
                    "garbage read",
                    Vec::new(),
                    "though no enqueue of it may have taken effect".to_owned(),
                ),
            };
            let text = format!(
                "{name}: {} brought {} out {fault}",
                self.phrase(call),
                self.words.ids.show(value)
            );
            Some(self.object.blame(order, call, context, text))
        })
    }

    /// Whether each value that came out has one source.
    pub fn is_unique(&self) -> bool {
        self.uses.values().all(|uses| uses.enqueues.len() <= 1 || uses.dequeues.is_empty())
    }

    /// The violation of linearizability, if there is one. [`refute`](Fifo::refute) must have found none,
    /// and the values must be unique.
    pub fn decide(&self) -> Option<Verdict> {
        let calls = self.calls;
        let (mut stays, mut empties, mut doubtful) = (Vec::new(), Vec::new(), Vec::new());
        // The value so far in a drain whose enqueue began last.
        let mut ahead: Option<usize> = None;
        for (index, call) in calls.iter().enumerate() {
            let Step::Dequeue(Take { got, ordinal, .. }) = call.step else { continue };
            ahead = ahead.filter(|_| ordinal > 0);
            let earliest =
                |ahead: Option<usize>| ahead.map_or(0, |it| calls[it].start).max(call.start);
            match got {
                None => doubtful.push(call.start),
                Some(NIL) => empties.push((index, earliest(ahead))),
                Some(value) => {
                    let enqueue = self.uses[&value].enqueues[0];
                    if let Some(ahead) = ahead.filter(|&it| calls[enqueue].end < calls[it].start) {
                        let [drain, first, second] =
                            [index, enqueue, ahead].map(|it| self.phrase(it));
                        let text = format!(
                            "out of order: {drain} has the value of {second} before that of {first}, which went in first"
                        );
                        return Some(self.object.blame(
                            Order::Linearizable,
                            index,
                            vec![enqueue, ahead],
                            text,
                        ));
                    }
                    ahead = ahead.max(Some(enqueue));
                    stays.push(Stay { enqueue, dequeue: Some(index), leaves: earliest(ahead) });
                }
            }
        }
        let unread =
            self.uses.values().filter(|uses| uses.dequeues.is_empty()).flat_map(|it| &it.enqueues);
        stays.extend(unread.map(|&enqueue| Stay { enqueue, dequeue: None, leaves: NEVER }));
        stays.retain(|stay| calls[stay.enqueue].end != NEVER);
        stays.sort_unstable_by_key(|stay| calls[stay.enqueue].end);
        for (stay, &start) in stays.iter_mut().filter(|stay| stay.dequeue.is_none()).zip(&doubtful)
        {
            stay.leaves = start;
        }
        // Each stay that outlasts all that began before it, with when the queue may last have been empty.
        let mut longest: Vec<(Stay, u32)> = Vec::new();
        for stay in stays {
            let arrives = calls[stay.enqueue].end;
            match longest.last() {
                Some((last, _)) if last.leaves >= stay.leaves => {}
                Some(&(last, since)) if last.leaves > arrives => longest.push((stay, since)),
                _ => longest.push((stay, arrives)),
            }
        }
        let before = |moment: u32| {
            longest[..longest.partition_point(|it| calls[it.0.enqueue].end < moment)].last()
        };
        let overtaking = self.deliveries.iter().find_map(|&(call, value)| {
            let enqueue = self.uses[&value].enqueues[0];
            let (stay, _) =
                before(calls[enqueue].start).filter(|(stay, _)| stay.leaves > calls[call].end)?;
            Some((call, Some(enqueue), *stay))
        });
        let full = empties.into_iter().filter_map(|(call, start)| {
            before(calls[call].end)
                .filter(|(stay, since)| *since < start && stay.leaves > calls[call].end)?;
            Some((call, None, before(start)?.0))
        });
        let (call, enqueue, stay) =
            overtaking.into_iter().chain(full).min_by_key(|it| calls[it.0].end)?;
        Some(self.blame(
            call,
            enqueue,
            stay,
            doubtful.first().is_some_and(|&it| it < calls[call].end),
        ))
    }

    fn phrase(&self, call: usize) -> String {
        self.words.log.phrase(&self.object.entries[call])
    }

    /// `stuck` passed over the stay's value, to that of `enqueue` or else to an empty queue.
    fn blame(&self, stuck: usize, enqueue: Option<usize>, stay: Stay, has_doubts: bool) -> Verdict {
        let value = self.words.log.argument(&self.object.entries[stay.enqueue]).to_value().brief();
        let source = self.phrase(stay.enqueue);
        let (name, fault) = match enqueue.map(|it| self.phrase(it)) {
            Some(later) => (
                "out of order",
                format!("{value} was ahead in the queue: {source} ended before {later} began"),
            ),
            None => (
                "stale read",
                format!("the queue was at no moment empty: {value} was in it from {source}"),
            ),
        };
        let (name, fate) = match stay.dequeue {
            Some(dequeue) => (name, format!("{value} came out only in {}", self.phrase(dequeue))),
            None if has_doubts => (
                "lost write",
                format!(
                    "the dequeues in doubt are too few for {value} and the earlier values that nobody got"
                ),
            ),
            None => ("lost write", format!("nobody got {value}")),
        };
        let text = format!("{name}: {} came when {fault}, and {fate}", self.phrase(stuck));
        let context = [Some(stay.enqueue), enqueue, stay.dequeue].into_iter().flatten().collect();
        self.object.blame(Order::Linearizable, stuck, context, text)
    }
}
