//! A small notation for test histories: `"12 a decide 1 commit"` is time in ms, node, and event.

use super::{Verdict, Violation};
use crate::history::{Decision, Due, Event, EventKind, History, Label, Lock, Status, Value, Vote};
use crate::{Roster, Time};

fn ms(text: &str) -> Time {
    Time::from_nanos(text.parse::<i64>().unwrap() * 1_000_000)
}

/// `nil`, `3`, `x`, or a list: `1,2` and, one level up, `x:1,2`.
fn value(text: &str) -> Value {
    match [':', ','].into_iter().find(|&separator| text.contains(separator)) {
        Some(separator) => text.split(separator).map(value).collect::<Vec<_>>().into(),
        None if text == "nil" => Value::Nil,
        None => text.parse::<i64>().map_or_else(|_| text.into(), Value::Int),
    }
}

/// Nodes are `a` to `e`. Each has one operation open at a time.
pub fn history(lines: &[&'static str]) -> History {
    let mut roster = Roster::default();
    for name in ["a", "b", "c", "d", "e"] {
        roster.add(name, 1, false);
    }
    let mut open = [0; 5];
    let mut events = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let words: Vec<&'static str> = line.split(' ').collect();
        let (time, node) = (ms(words[0]), roster.find(words[1]).unwrap());
        let lock = |owner, resource| {
            Box::new(Lock { owner: Label::from(owner), resource: Label::from(resource) })
        };
        let op = open[node.index()];
        let kind = match words[2..] {
            ["crash"] => EventKind::Crash { records_lost: 0 },
            ["start"] => EventKind::Start,
            ["pause"] => EventKind::Pause,
            ["clock", error] => {
                EventKind::Clock { error_nanos: ms(error).as_nanos(), drift_ppm: 0 }
            }
            ["panic", place] => EventKind::Panic { place: place.into(), message: "boom".into() },
            ["enlist", txn, voters] => EventKind::Enlist {
                txn: txn.parse().unwrap(),
                voters: voters.split(',').map(|name| roster.find(name).unwrap()).collect(),
            },
            ["vote", txn, "yes"] => EventKind::Vote(txn.parse().unwrap(), Vote::Yes),
            ["vote", txn, "no"] => EventKind::Vote(txn.parse().unwrap(), Vote::No),
            ["commit", txn] => EventKind::Decide(txn.parse().unwrap(), Decision::Commit),
            ["abort", txn] => EventKind::Decide(txn.parse().unwrap(), Decision::Abort),
            ["apply", txn] => EventKind::Apply(txn.parse().unwrap()),
            ["compensate", txn] => EventKind::Compensate(txn.parse().unwrap()),
            ["lie"] => EventKind::Lie,
            ["propose", which, input] => EventKind::Propose(which.parse().unwrap(), value(input)),
            ["agree", which, output] => EventKind::Agree(which.parse().unwrap(), value(output)),
            ["join", which] => EventKind::Begin {
                work: (super::AGREEMENT, which.parse().unwrap()).into(),
                due: None,
            },
            ["begin", work] => EventKind::Begin { work: work.into(), due: None },
            ["begin", work, "by", due] => {
                EventKind::Begin { work: work.into(), due: Some(Due::True(ms(due))) }
            }
            ["begin", work, "by-local", due] => {
                EventKind::Begin { work: work.into(), due: Some(Due::Local(ms(due))) }
            }
            ["finish", work] => EventKind::Finish { work: work.into(), clock: time },
            ["finish", work, clock] => EventKind::Finish { work: work.into(), clock: ms(clock) },
            ["wait", owner, resource] => EventKind::Wait(lock(owner, resource)),
            ["hold", owner, resource] => EventKind::Hold(lock(owner, resource)),
            ["release", owner, resource] => EventKind::Release(lock(owner, resource)),
            ["invoke", f, input] => {
                open[node.index()] = index;
                EventKind::Invoke { op: index, f: f.into(), input: value(input) }
            }
            ["ok"] => EventKind::Complete { op, status: Status::Ok, output: Value::Nil },
            ["ok", output] => EventKind::Complete { op, status: Status::Ok, output: value(output) },
            ["fail"] => EventKind::Complete { op, status: Status::Fail, output: Value::Nil },
            ["info"] => EventKind::Complete { op, status: Status::Info, output: Value::Nil },
            ["broken", name] => {
                EventKind::Broken { assertion: name.into(), detail: "3 ≠ 4".into() }
            }
            ["eventually", name, truth] => EventKind::Eventually(name.into(), truth == "true"),
            _ => panic!("unknown notation: {line}"),
        };
        events.push(Event { time, node: Some(node), kind });
    }
    History::new(roster, events)
}

#[track_caller]
pub fn violation(verdict: Verdict) -> Violation {
    match verdict {
        Verdict::Violated(violation) => violation,
        other => panic!("a bad history was not rejected: {other:?}"),
    }
}
