//! Linearizability of client operations, with a short witness.

use std::collections::BTreeMap;

use super::linearizable::{Call, Search, search};
use super::{Checker, Model, Register, Verdict};
use crate::history::{History, Operation, Status, Value};

/// Steps of search for one history. A count, unlike a timeout, gives one answer on every machine.
const STEPS_MAX: u64 = 20_000_000;

/// Checks `consistency`: some order of the [client operations](crate::Node::invoke) respects real time
/// and a [`Model`].
///
/// An operation whose outcome is unknown may take effect at any later time, or never. It examines
/// operations that succeeded.
#[derive(Clone, Debug)]
pub struct Consistency<M> {
    model: M,
    per_key: bool,
}

impl Consistency<Register> {
    /// One linearizable [`Register`].
    pub fn register() -> Self {
        Consistency::linearizable(Register)
    }

    /// A linearizable map of [`Register`]s; see [`per_key`](Consistency::per_key).
    pub fn key_value() -> Self {
        Consistency::linearizable(Register).per_key()
    }
}

impl<M: Model> Consistency<M> {
    /// One linearizable object that behaves as `model`.
    pub fn linearizable(model: M) -> Self {
        Consistency { model, per_key: false }
    }

    /// One such object for each key. Every input is then a pair `(key, input)`, and so is every output
    /// but `()`.
    #[must_use]
    pub fn per_key(self) -> Self {
        Consistency { per_key: true, ..self }
    }

    fn parse<'a>(&self, operation: &Operation<'a>) -> Result<(&'a Value, Call<M::Step>), String> {
        let (mut key, mut input, mut output) = (&Value::Nil, operation.input, operation.output);
        if self.per_key {
            (key, input) = input.as_pair().ok_or("its input is not a pair (key, input)")?;
            if *output != Value::Nil {
                let pair = output.as_pair().filter(|(other, _)| *other == key);
                output = pair.ok_or("its output is not a pair (the same key, output)")?.1;
            }
        }
        let end = operation.completed.filter(|_| operation.status == Status::Ok);
        let step = self.model.parse(operation.f, input, end.map(|_| output))?;
        Ok((key, Call { step, start: operation.invoked, end }))
    }

    /// Narrows the calls to those around the one that no order explains.
    fn explain(&self, history: &History, calls: &[&Call<M::Step>], stuck: usize) -> Verdict {
        let stuck = calls[stuck];
        let operations = history.operations();
        let operation = |call: &Call<M::Step>| {
            operations[operations.partition_point(|operation| operation.invoked < call.start)]
        };
        let earlier =
            calls.iter().filter(|call| call.start != stuck.start && Some(call.start) < stuck.end);
        let (before, during): (Vec<&Call<_>>, Vec<_>) =
            earlier.partition(|call| call.end.is_some_and(|end| end < stuck.start));
        let is_write = |call: &&&Call<M::Step>| !self.model.is_read_only(&call.step);
        let last_write = before.iter().filter(is_write).max_by_key(|call| call.end);
        let last = before.iter().max_by_key(|call| call.end);
        let mut context: Vec<_> = last_write.into_iter().chain(last).collect();
        context.dedup_by_key(|call| call.start);
        context.extend(during.iter().rev().filter(|call| call.end.is_some()).take(2));
        context.sort_by_key(|call| call.start);

        let phrase = |call: &Call<M::Step>| {
            let (who, from) = (history.who(call.start), history.when(call.start));
            let to = history.when(call.end.unwrap_or(call.start));
            format!("{who}'s {} ({from} to {to})", operation(call))
        };
        let mut text = format!("no order of the operations explains {}", phrase(stuck));
        if !context.is_empty() {
            let context: Vec<_> = context.iter().map(|call| phrase(call)).collect();
            text += &format!(", given {}", context.join(" and "));
        }
        let witness = context.into_iter().chain([&stuck]).flat_map(|call| operation(call).events());
        Verdict::violated("not-linearizable", text, witness)
    }
}

impl<M: Model> Checker for Consistency<M> {
    fn property(&self) -> &str {
        "consistency"
    }

    fn check(&self, history: &History) -> Verdict {
        let mut objects: BTreeMap<&Value, Vec<Call<M::Step>>> = BTreeMap::new();
        let mut examined = 0;
        for operation in history.operations().iter().filter(|op| op.status != Status::Fail) {
            match self.parse(operation) {
                Ok((_, call)) if call.end.is_none() && self.model.is_read_only(&call.step) => {}
                Ok((key, call)) => {
                    examined += u64::from(call.end.is_some());
                    objects.entry(key).or_default().push(call);
                }
                Err(cause) => {
                    return Verdict::Unknown(format!("cannot judge `{operation}`: {cause}"));
                }
            }
        }
        let mut verdict = Verdict::Holds { examined };
        for calls in objects.values() {
            let calls: Vec<_> = calls.iter().collect();
            match search(&self.model, &calls, &mut { STEPS_MAX }) {
                Search::Linearizable => {}
                Search::Impossible { call } => return self.explain(history, &calls, call),
                Search::OutOfSteps => {
                    verdict = Verdict::Unknown(format!("the search used its {STEPS_MAX} steps"));
                }
            }
        }
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::notation::{history, violation};

    #[test]
    fn a_read_after_a_finished_write_cannot_miss_it() {
        let history =
            history(&["0 a invoke write 1", "2 a ok", "3 b invoke read nil", "4 b ok nil"]);
        let violation = violation(Consistency::register().check(&history));
        assert_eq!(violation.witness, [0, 1, 2, 3]);
        assert_eq!(
            violation.explanation,
            "no order of the operations explains b's read → nil (3 ms to 4 ms), given a's write 1 (0 ms to 2 ms)"
        );
    }

    #[test]
    fn a_timed_out_write_may_land_late_but_a_failed_one_never() {
        let reads = ["3 b invoke read nil", "4 b ok nil", "5 b invoke read nil", "6 b ok 1"];
        let after = |ending| history(&[&["0 a invoke write 1", ending][..], &reads].concat());
        assert_eq!(
            Consistency::register().check(&after("2 a info")),
            Verdict::Holds { examined: 2 }
        );
        violation(Consistency::register().check(&after("2 a fail")));
    }

    #[test]
    fn keys_are_judged_apart() {
        let write = ["0 a invoke write x:1", "1 a ok"];
        let other = history(&[&write[..], &["2 b invoke read y:nil", "3 b ok y:nil"]].concat());
        assert_eq!(Consistency::key_value().check(&other), Verdict::Holds { examined: 2 });
        let same = history(&[&write[..], &["2 b invoke read x:nil", "3 b ok x:nil"]].concat());
        violation(Consistency::key_value().check(&same));
    }

    #[test]
    fn an_operation_that_the_model_lacks_is_no_pass() {
        let history = history(&["0 a invoke pop nil", "1 a ok 3"]);
        assert!(matches!(Consistency::register().check(&history), Verdict::Unknown(_)));
    }
}
