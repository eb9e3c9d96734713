//! Events in words, for timelines and reports.

use super::difference::Difference;
use super::{Decision, Due, Event, EventKind, History, Loss, Status, Value, Vote};
use crate::time::{format_decimal, rounded};
use crate::wording::{counted, without_stacks};

impl History {
    /// What an event's node did, as a phrase that follows the node's name.
    pub fn describe(&self, event: usize) -> String {
        let name = |node: &_| self.roster.name(*node);
        // What `Debug` printed begins so, and what the kernel says of packets and files does not.
        let named = |text: &str| {
            if text.starts_with(char::is_lowercase)
                || text.starts_with("Data") && text.contains(" bytes")
            {
                text.to_owned()
            } else {
                self.roster.put_names(text)
            }
        };
        match &self.events[event].kind {
            EventKind::Start => "restarts".into(),
            EventKind::Crash { records_lost: 0 } => "crashes".into(),
            EventKind::Crash { records_lost } => {
                format!("crashes, losing {}", counted(*records_lost, "unsynced record"))
            }
            EventKind::Pause => "is paused".into(),
            EventKind::Resume => "resumes".into(),
            EventKind::Clock { error_nanos, drift_ppm } => describe_clock(*error_nanos, *drift_ppm),
            EventKind::Heal => "the faults heal".into(),
            EventKind::Panic { place, message } => {
                format!("panics at {place}: {}", without_stacks(message))
            }
            EventKind::Enter(state) => format!("enters {state}"),
            EventKind::Enlist { txn, voters } => {
                let voters: Vec<_> = voters.iter().map(name).collect();
                format!("enlists {} in {}", voters.join(", "), self.transaction(*txn))
            }
            EventKind::Vote(txn, Vote::Yes) => format!("votes yes on {}", self.transaction(*txn)),
            EventKind::Vote(txn, Vote::No) => format!("votes no on {}", self.transaction(*txn)),
            EventKind::Decide(txn, Decision::Commit) => {
                format!("commits {}", self.transaction(*txn))
            }
            EventKind::Decide(txn, Decision::Abort) => format!("aborts {}", self.transaction(*txn)),
            EventKind::Begin { work, due: None } => format!("begins {}", self.work(work)),
            EventKind::Begin { work, due: Some(Due::True(due)) } => {
                format!("begins {}, due at {due}", self.work(work))
            }
            EventKind::Begin { work, due: Some(Due::Local(due)) } => {
                format!("begins {work}, due at {due} on its own clock")
            }
            EventKind::Finish { work, .. } => format!("finishes {}", self.work(work)),
            EventKind::Wait(lock) => format!("has {} wait for {}", lock.owner, lock.resource),
            EventKind::Hold(lock) => format!("grants {} to {}", lock.resource, lock.owner),
            EventKind::Release(lock) => format!("frees {} from {}", lock.resource, lock.owner),
            EventKind::Invoke { f, input: Value::Nil, .. } => format!("invokes {f}"),
            EventKind::Invoke { f, input, .. } => format!("invokes {f} {input}"),
            EventKind::Complete { op, status, output } => {
                let f = self.function_of(*op, event);
                match status {
                    Status::Ok if *output == Value::Nil && f != "read" => format!("completes {f}"),
                    Status::Ok => format!("completes {f} → {output}"),
                    Status::Fail => format!("learns that its {f} failed"),
                    Status::Info => format!("gives up on its {f}, outcome unknown"),
                }
            }
            EventKind::Broken { assertion, detail } => {
                format!("breaks `{assertion}`: {}", self.roster.put_names(detail))
            }
            EventKind::Eventually(assertion, truth) => format!("finds `{assertion}` {truth}"),
            EventKind::Apply(txn) => format!("applies its part of {}", self.transaction(*txn)),
            EventKind::Compensate(txn) => format!("compensates for {}", self.transaction(*txn)),
            EventKind::Lie => "turns liar".into(),
            EventKind::Propose(instance, value) => {
                format!("proposes {value} in agreement {instance}")
            }
            EventKind::Agree(instance, value) => format!("decides {value} in agreement {instance}"),
            EventKind::View(topic, Some(view)) => {
                format!("sees {}", self.change(event, topic, view))
            }
            EventKind::View(topic, None) => format!("abstains from `{topic}`"),
            EventKind::Unmet { assertion, detail } => {
                format!("still lacks `{assertion}`: {}", self.roster.put_names(detail))
            }
            EventKind::Traffic { messages, nanos, .. } => {
                format!("counts {} in {}", counted(*messages as usize, "message"), rounded(*nanos))
            }
            EventKind::State(topic, state) => format!("has {}", self.change(event, topic, state)),
            EventKind::Note(topic, value) => format!("notes {topic} {value}"),
            EventKind::Send { to, body, .. } => format!("sends {} to {}", named(body), name(to)),
            EventKind::Receive { from, name: message, .. } => {
                format!("receives {message} from {}", name(from))
            }
            EventKind::Lost { from, name: message, why, .. } => {
                let why = match why {
                    Loss::Dropped => "it is dropped",
                    Loss::Cut => "the link is cut",
                    Loss::Down => "it is down",
                    Loss::Unawaited => "nothing waits for it any more",
                    Loss::Reset => "the connection is broken",
                };
                format!("misses {message} from {}: {why}", name(from))
            }
            EventKind::Reconnect(peer) => format!("reconnects to {}", name(peer)),
            EventKind::Write(record) => format!("writes {}", named(record)),
            EventKind::Sync(records) => format!("has synced {}", counted(*records, "record")),
            EventKind::Log(line) => format!("logs: {line}"),
            EventKind::Fault { index, text, .. } => format!("fault {}: {text}", index + 1),
            EventKind::OutOfBounds(what) => format!("is outside the stated bounds: {what}"),
            EventKind::Repair(index) => format!("fault {} ends", index + 1),
        }
    }

    /// How a view or a state differs from the one that its node gave before, in this life.
    fn change(&self, event: usize, topic: &str, value: &Value) -> String {
        const PARTS_NAMED: usize = 3;
        let Event { node, kind: own, .. } = &self.events[event];
        let earlier = self.events[..event].iter().rev().filter(|it| it.node == *node);
        let mut life = earlier.map(|it| &it.kind).take_while(|it| **it != EventKind::Start);
        let before = life.find_map(|kind| match (kind, own) {
            (EventKind::State(name, before), EventKind::State(..))
            | (EventKind::View(name, Some(before)), EventKind::View(..))
                if name == topic =>
            {
                Some(before)
            }
            _ => None,
        });
        let differences = before.map(|before| before.differences(value)).unwrap_or_default();
        let parts = differences.iter().take(PARTS_NAMED).map(|Difference { path, sides }| {
            let [before, after] = sides.map(|it| it.map_or("nothing".to_owned(), Value::brief));
            format!("{topic}{path} = {after} (was {before})")
        });
        let more = differences.len().saturating_sub(PARTS_NAMED);
        let parts: Vec<_> = parts.chain((more > 0).then(|| format!("and {more} more"))).collect();
        if parts.is_empty() { format!("{topic} = {}", value.brief()) } else { parts.join(", ") }
    }

    fn function_of(&self, op: usize, before: usize) -> &str {
        let invocation = self.events[..before].iter().rev().find_map(|event| match &event.kind {
            EventKind::Invoke { op: invoked, f, .. } if *invoked == op => Some(&**f),
            _ => None,
        });
        invocation.unwrap_or("operation")
    }
}

fn describe_clock(error_nanos: i64, drift_ppm: i64) -> String {
    let error = match error_nanos {
        0 => "right".to_owned(),
        1.. => format!("{} ahead", rounded(error_nanos)),
        _ => format!("{} behind", rounded(error_nanos.saturating_neg())),
    };
    let percent = format_decimal(drift_ppm.abs(), 10_000);
    match drift_ppm {
        0 => format!("has a clock that is {error}"),
        1.. => format!("has a clock that is {error} and runs {percent}% fast"),
        _ => format!("has a clock that is {error} and runs {percent}% slow"),
    }
}
