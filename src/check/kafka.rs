//! Logs under keys, as in Kafka: each message has one offset, and polls miss none.

use std::collections::BTreeMap;

use super::{Checker, Verdict};
use crate::history::{History, Operation, Status, Value};

/// Judges `send [key message] → offset` and `poll {key offset} → {key [[offset message] …]}`.
///
/// `list_committed_offsets [key …] → {key offset}` may lag `commit_offsets {key offset}`, but not lead it.
/// Offsets may be sparse and polls may lag. A message is sent to a key at most once.
pub(crate) struct Kafka {
    /// The event from which polls must find every acknowledged message, if the run got that far.
    pub final_polls_from: Option<usize>,
}

type Op<'a> = &'a Operation<'a>;

struct Poll<'a> {
    operation: Op<'a>,
    from: i64,
    records: Vec<(i64, &'a Value)>,
}

/// All that concerns one key.
#[derive(Default)]
struct Topic<'a> {
    /// In order of invocation, each with its message.
    sends: Vec<(&'a Value, Op<'a>)>,
    polls: Vec<Poll<'a>>,
    /// The offsets that may have been committed, and those that were listed as such.
    commits: Vec<(i64, Op<'a>)>,
    listings: Vec<(i64, Op<'a>)>,
}

/// Its kind, what is wrong, and the operations that show it.
struct Anomaly<'a>(&'static str, String, Vec<Op<'a>>);

fn entries(map: &Value) -> &[(Value, Value)] {
    if let Value::Map(entries) = map { entries } else { &[] }
}

fn topics<'a>(operations: &'a [Operation<'a>]) -> BTreeMap<&'a Value, Topic<'a>> {
    let mut topics: BTreeMap<_, Topic> = BTreeMap::new();
    for operation in operations {
        if let ("send", Some((key, message))) = (operation.f, operation.input.as_pair()) {
            topics.entry(key).or_default().sends.push((message, operation));
        }
        let offsets = |map| entries(map).iter().filter_map(|(key, at)| Some((key, at.as_int()?)));
        match (operation.f, operation.status) {
            ("commit_offsets", Status::Ok | Status::Info) => {
                for (key, at) in offsets(operation.input) {
                    topics.entry(key).or_default().commits.push((at, operation));
                }
            }
            ("list_committed_offsets", Status::Ok) => {
                for (key, at) in offsets(operation.output) {
                    topics.entry(key).or_default().listings.push((at, operation));
                }
            }
            _ => {}
        }
        if operation.f != "poll" || operation.status != Status::Ok {
            continue;
        }
        let (asked, given) = (entries(operation.input), entries(operation.output));
        let find = |map: &'a [(Value, Value)], key: &Value| {
            map.iter().find(|it| it.0 == *key).map(|it| &it.1)
        };
        let unasked = given.iter().filter(|(key, _)| find(asked, key).is_none());
        for (key, _) in asked.iter().chain(unasked) {
            let log = find(given, key).and_then(Value::as_list).unwrap_or_default();
            let record = |it: &'a Value| it.as_pair().and_then(|(at, it)| Some((at.as_int()?, it)));
            let records: Vec<_> = log.iter().filter_map(record).collect();
            let from = find(asked, key).and_then(Value::as_int).or(records.first().map(|it| it.0));
            topics.entry(key).or_default().polls.push(Poll {
                operation,
                from: from.unwrap_or(0),
                records,
            });
        }
    }
    topics
}

impl<'a> Topic<'a> {
    fn acknowledged(&self) -> impl Iterator<Item = (i64, &'a Value, Op<'a>)> {
        let sends = self.sends.iter().filter(|(_, send)| send.status == Status::Ok);
        sends.filter_map(|&(message, send)| Some((send.output.as_int()?, message, send)))
    }

    fn polled(&self) -> impl Iterator<Item = (i64, &'a Value, Op<'a>)> {
        let polls = self.polls.iter();
        polls.flat_map(|poll| {
            poll.records.iter().map(|&(at, message)| (at, message, poll.operation))
        })
    }

    /// The one log that all sends and polls must agree on.
    fn log(&self) -> Result<BTreeMap<i64, (&'a Value, Op<'a>)>, Anomaly<'a>> {
        let sends: BTreeMap<_, _> = self.sends.iter().copied().collect();
        let (mut log, mut places) = (BTreeMap::new(), BTreeMap::new());
        for (offset, message, operation) in self.acknowledged().chain(self.polled()) {
            match sends.get(message) {
                Some(send) if send.status == Status::Fail => {
                    let text = format!("{message} was polled, though its send failed");
                    return Err(Anomaly("aborted-read", text, vec![send, operation]));
                }
                Some(send) if Some(send.invoked) < operation.completed => {}
                _ => {
                    let text = format!("{message} was polled, though nobody had sent it");
                    return Err(Anomaly("unexpected", text, vec![operation]));
                }
            }
            let &mut (other, first) = log.entry(offset).or_insert((message, operation));
            if other != message {
                let text = format!("offset {offset} holds both {other} and {message}");
                return Err(Anomaly("inconsistent-offsets", text, vec![first, operation]));
            }
            let &mut (other, first) = places.entry(message).or_insert((offset, operation));
            if other != offset {
                let text = format!("{message} is at both offset {other} and offset {offset}");
                return Err(Anomaly("duplicate", text, vec![first, operation]));
            }
        }
        Ok(log)
    }

    fn check_order(&self) -> Result<(), Anomaly<'a>> {
        let log = self.log()?;
        let mut latest = BTreeMap::new();
        for (offset, _, send) in self.acknowledged() {
            if let Some((before, earlier)) = latest.insert(send.node, (offset, send))
                && before > offset
            {
                let text = format!("one client's sends got offset {before} and then {offset}");
                return Err(Anomaly("nonmonotonic-send", text, vec![earlier, send]));
            }
        }
        for poll in &self.polls {
            let mut next = poll.from;
            for &(offset, _) in &poll.records {
                if offset < next {
                    let text = format!("a poll gave offset {offset} where {next} or more was due");
                    return Err(Anomaly("nonmonotonic-poll", text, vec![poll.operation]));
                }
                if let Some((missed, &(message, known))) = log.range(next..offset).next() {
                    let text = format!("a poll skipped {message} at offset {missed}");
                    return Err(Anomaly("poll-skip", text, vec![known, poll.operation]));
                }
                next = offset.saturating_add(1);
            }
        }
        self.check_listings(&log)
    }

    /// A consumer that resumed from a listed offset would skip no message that was never committed.
    fn check_listings(&self, log: &BTreeMap<i64, (&'a Value, Op<'a>)>) -> Result<(), Anomaly<'a>> {
        for &(listed, listing) in &self.listings {
            let earlier = self.commits.iter().filter(|it| Some(it.1.invoked) < listing.completed);
            let unread = earlier.map(|it| it.0.saturating_add(1)).max().unwrap_or(i64::MIN);
            if let Some((skipped, &(message, known))) = log.range(unread.min(listed)..listed).next()
            {
                let text = format!(
                    "offset {listed} is listed as committed, though no commit had reached {message} at offset {skipped}"
                );
                return Err(Anomaly("uncommitted-offset", text, vec![known, listing]));
            }
        }
        Ok(())
    }

    /// Whether the final polls account for every acknowledged message.
    fn check_survival(&self, final_from: usize) -> Result<bool, Anomaly<'a>> {
        let finals = || self.polls.iter().filter(|poll| poll.operation.invoked > final_from);
        // With no skips, all below the highest offset was polled too.
        let highest = finals().filter_map(|poll| poll.records.last()).map(|it| it.0).max();
        let Some((offset, message, send)) = self.acknowledged().find(|it| Some(it.0) > highest)
        else {
            return Ok(true);
        };
        let Some(poll) = finals().find(|poll| poll.records.is_empty() && poll.from <= offset)
        else {
            return Ok(false);
        };
        let text =
            format!("{message} was acknowledged at offset {offset}, and no final poll has it");
        Err(Anomaly("lost-write", text, vec![send, poll.operation]))
    }
}

impl Checker for Kafka {
    fn property(&self) -> &str {
        "consistency"
    }

    fn check(&self, history: &History) -> Verdict {
        let operations = history.operations();
        let (mut examined, mut doubt) = (0, None);
        for (key, topic) in topics(&operations) {
            let final_from = self.final_polls_from.unwrap_or(usize::MAX);
            match topic.check_order().and_then(|()| topic.check_survival(final_from)) {
                Ok(true) => examined += topic.acknowledged().chain(topic.polled()).count() as u64,
                Ok(false) => doubt = Some(format!("no final poll reached the end of key {key}")),
                Err(Anomaly(kind, text, witness)) => {
                    let place = |it: &Op| {
                        format!(
                            "{}'s {} at {}",
                            history.who(it.invoked),
                            it.f,
                            history.when(it.invoked)
                        )
                    };
                    let places: Vec<_> = witness.iter().map(place).collect();
                    let text = format!("under key {key}, {text} ({})", places.join(", and "));
                    return Verdict::violated(
                        kind,
                        text,
                        witness.iter().flat_map(|it| it.events()),
                    );
                }
            }
        }
        doubt.map_or(Verdict::Holds { examined }, Verdict::Unknown)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value as Json, json};

    use super::*;
    use crate::history::{Event, EventKind};
    use crate::{Roster, Time};

    type Call = (&'static str, Json, Json);

    fn send(message: i64, offset: impl Into<Json>) -> Call {
        ("send", json!(["k", message]), offset.into())
    }

    fn poll(from: i64, records: &[(i64, i64)]) -> Call {
        ("poll", json!({"k": from}), json!({"k": records}))
    }

    fn commit(offset: i64) -> Call {
        ("commit_offsets", json!({"k": offset}), json!({"k": offset}))
    }

    fn list(offset: i64) -> Call {
        ("list_committed_offsets", json!(["k"]), json!({"k": offset}))
    }

    /// One client makes the calls, and each of its polls is final. A result of `null` is a failure.
    fn verdict(calls: &[Call]) -> String {
        let mut roster = Roster::default();
        let node = Some(roster.add("client", 1, true).at(0));
        let kinds = calls.iter().enumerate().flat_map(|(op, (f, input, output))| {
            let status = if output.is_null() { Status::Fail } else { Status::Ok };
            [
                EventKind::Invoke { op, f: (*f).into(), input: input.into() },
                EventKind::Complete { op, status, output: output.into() },
            ]
        });
        let events = kinds.map(|kind| Event { time: Time::ZERO, node, kind }).collect();
        match (Kafka { final_polls_from: Some(0) }).check(&History::new(roster, events)) {
            Verdict::Holds { .. } => "holds".to_owned(),
            Verdict::Unknown(_) => "unknown".to_owned(),
            Verdict::Violated(violation) => violation.kind,
        }
    }

    #[test]
    fn each_anomaly_is_told_apart() {
        for (expected, last) in [
            ("holds", vec![poll(0, &[]), poll(0, &[(1, 10)]), poll(2, &[(5, 11)])]),
            ("holds", vec![list(0), commit(1), list(1), list(2), poll(0, &[(1, 10), (5, 11)])]),
            ("uncommitted-offset", vec![list(5), commit(5)]),
            ("uncommitted-offset", vec![commit(1), list(6)]),
            ("unknown", vec![poll(0, &[(1, 10)])]),
            ("lost-write", vec![poll(0, &[(1, 10)]), poll(2, &[])]),
            ("poll-skip", vec![poll(0, &[(5, 11)])]),
            ("nonmonotonic-poll", vec![poll(2, &[(1, 10), (5, 11)])]),
            ("nonmonotonic-poll", vec![poll(0, &[(1, 10), (1, 10)])]),
            ("unknown", vec![poll(0, &[(1, 10)]), poll(6, &[])]),
            ("lost-write", vec![poll(0, &[(1, 10)]), poll(5, &[])]),
            ("unknown", vec![("poll", json!({"k": 0}), Json::Null)]),
            ("nonmonotonic-send", vec![send(12, 3)]),
            ("inconsistent-offsets", vec![send(12, 5)]),
            ("duplicate", vec![poll(6, &[(6, 11)])]),
            ("unexpected", vec![poll(6, &[(6, 99)])]),
            ("aborted-read", vec![send(12, ()), poll(6, &[(6, 12)])]),
        ] {
            assert_eq!(verdict(&[vec![send(10, 1), send(11, 5)], last].concat()), expected);
        }
    }
}
