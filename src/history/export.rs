//! A log in other forms: Jepsen's EDN, JSON for witnesses, and a [`History`] for reports.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::json;

use super::log::NO_TIME;
use super::margin::Provenance;
use super::tape::Datum;
use super::{Entry, Event, EventKind, History, Log, NEVER, Status, Value};
use crate::{Roster, Time};

/// The first event carries this under `:misrule/format`, a key that Jepsen's tools ignore.
pub(super) const FORMAT: i64 = 1;

/// How many operations an excerpt shows on each side of one in the witness.
const NEIGHBOURS: usize = 6;

fn type_name(status: Status) -> &'static str {
    match status {
        Status::Ok => "ok",
        Status::Fail => "fail",
        Status::Info => "info",
    }
}

/// Each event's position, its operation, and 0 for an invocation or 1 for a completion.
fn in_order<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<(usize, &'a Entry, usize)> {
    let mut events: Vec<_> = entries
        .flat_map(|entry| entry.events().enumerate().map(move |(side, at)| (at, entry, side)))
        .collect();
    events.sort_unstable_by_key(|event| event.0);
    events
}

/// Elle wants a keyword at the head of each step of a transaction, where Rust and JSON have strings.
fn name_steps(value: &mut Value) {
    let Value::List(steps) = value else { return };
    for step in steps {
        if let Value::List(parts) = step
            && let [head, _, _] = &mut **parts
            && let Value::Text(name) = head
            && matches!(&**name, "r" | "w" | "append" | "read" | "write")
        {
            *head = Value::keyword(name);
        }
    }
}

/// Something that the nemesis did, just before the event at `position`.
pub(crate) struct Remark {
    pub position: usize,
    pub time: Time,
    pub f: String,
    pub value: Value,
}

/// Ends an event. The first carries the format.
fn end_event(text: &mut String, index: &mut usize) {
    if *index == 0 {
        let _ = write!(text, ", :misrule/format {FORMAT}");
    }
    *text += "}\n";
    *index += 1;
}

impl Remark {
    fn write(&self, text: &mut String, index: &mut usize) {
        let Remark { time, f, value, .. } = self;
        let time = time.as_nanos();
        let _ = write!(
            text,
            "{{:index {index}, :time {time}, :type :info, :process :nemesis, :f :{f}, :value {value}"
        );
        end_event(text, index);
    }
}

impl Log {
    /// The text of a `history.edn` that Jepsen's tools can read: one map for each event.
    pub fn to_edn(&self) -> String {
        self.to_edn_with(&BTreeMap::new(), &[])
    }

    /// With the errors of the completions at these positions, and the nemesis's events in their order.
    pub(crate) fn to_edn_with(
        &self,
        errors: &BTreeMap<usize, Value>,
        remarks: &[Remark],
    ) -> String {
        let (mut index, mut remarks) = (0, remarks.iter().peekable());
        let (mut text, mut events) = (String::new(), in_order(self.entries.iter()));
        events.retain(|(.., side)| *side == 1 || !self.lacks_invocations());
        let mut open = BTreeMap::new();
        for (position, entry, side) in events {
            while let Some(remark) = remarks.next_if(|remark| remark.position <= position) {
                remark.write(&mut text, &mut index);
            }
            let mut process = self.tape.scalar(entry.process);
            // Equal times can make a process's operations overlap, which a history cannot say.
            if self.tape.origin.is_sorted_by_time && process != Value::Nil {
                let holder = match side {
                    0 => *open.entry(entry.process).or_insert(entry.invoked),
                    _ => open.get(&entry.process).copied().unwrap_or(NEVER),
                };
                if holder != entry.invoked && !self.lacks_invocations() {
                    process = format!("{process} at {}", entry.invoked).into();
                } else if side == 1 {
                    open.remove(&entry.process);
                }
            }
            let f = self.f(entry);
            let mut value = match side {
                0 => self.at(entry.input),
                _ if entry.is_ok() && f == "read" => self.at(entry.output),
                _ if self.has_partial_result(entry) => self.at(entry.output),
                _ => self.argument(entry),
            }
            .to_value();
            if f == "txn" {
                name_steps(&mut value);
            }
            let _ = write!(text, "{{:index {index}");
            if entry.times[side] != NO_TIME {
                let _ = write!(text, ", :time {}", entry.times[side]);
            }
            let is_plain = f.starts_with(char::is_alphabetic)
                && f.chars().all(|c| c.is_alphanumeric() || "-_?!.".contains(c));
            let _ = write!(
                text,
                ", :type :{}, :process {process}, :f {}, :value {value}",
                ["invoke", type_name(entry.status)][side],
                if is_plain { Value::keyword(f) } else { f.into() },
            );
            if entry.key != 0 {
                let _ = write!(text, ", :key {}", self.at(entry.key).to_value());
            }
            if side == 1 && !self.rebalance_log(entry).is_nil() {
                let _ = write!(text, ", :rebalance-log {}", self.rebalance_log(entry).to_value());
            }
            if let Some(error) = errors.get(&position) {
                let _ = write!(text, ", :error {error}");
            }
            end_event(&mut text, &mut index);
        }
        for remark in remarks {
            remark.write(&mut text, &mut index);
        }
        text
    }

    /// Whether a file says how far the steps of an unsuccessful Kafka operation got.
    pub(super) fn has_partial_result(&self, entry: &Entry) -> bool {
        let is_step = |step: Datum| {
            let name = step.items().and_then(|mut parts| parts.next()?.as_str());
            matches!(name, Some("send" | "poll"))
        };
        !entry.is_ok()
            && self.at(entry.output).items().and_then(|mut steps| steps.next()).is_some_and(is_step)
    }

    /// An operation as `--json` lists it in a witness.
    pub(crate) fn json(&self, entry: &Entry) -> serde_json::Value {
        let value = match self.f(entry) {
            "read" | "get" if entry.is_ok() => self.at(entry.output),
            _ if self.has_partial_result(entry) => self.at(entry.output),
            _ => self.argument(entry),
        };
        let mut json = json!({
            "process": self.tape.scalar(entry.process).to_json(),
            "type": type_name(entry.status),
            "f": self.tape.scalar(entry.f).to_json(),
            "value": value.to_value().to_json(),
            "line": entry.lines[0],
            "end_line": entry.events().nth(1).map(|_| entry.lines[1]),
        });
        if entry.key != 0 {
            json["key"] = self.at(entry.key).to_value().to_json();
        }
        json
    }

    /// The operations at these positions and their neighbours, with a node for each process, and the
    /// position in the log of each event. With no positions, the start of the log.
    pub(crate) fn excerpt(&self, positions: &[usize]) -> (History, Vec<usize>) {
        let mut shown = BTreeMap::new();
        for &at in positions.iter().chain(positions.is_empty().then_some(&0)) {
            let middle = self.entries.partition_point(|entry| (entry.invoked as usize) < at);
            let near = middle.saturating_sub(NEIGHBOURS)..self.len().min(middle + NEIGHBOURS + 1);
            shown.extend(self.entries[near].iter().map(|entry| (entry.invoked, entry)));
        }
        let processes: BTreeMap<_, _> = shown.values().map(|e| (e.process, self.who(e))).collect();
        let mut roster = Roster::default();
        let nodes: BTreeMap<_, _> =
            processes.into_iter().map(|(id, name)| (id, roster.add(name, 1, true).at(0))).collect();
        let order = in_order(shown.values().copied());
        let times = || order.iter().map(|(_, entry, side)| entry.times[*side]);
        let has_times = times().all(|time| time >= 0) && times().min() != times().max();
        let mut now = -1;
        let event = |&(at, entry, side): &(usize, &Entry, usize)| {
            // Position gives the order, whatever the file's clock says.
            now = if has_times { entry.times[side].max(now) } else { (at as i64) * 1_000_000 };
            let op = self.entries.partition_point(|other| other.invoked < entry.invoked);
            let keyed = |offset| match (entry.key, self.at(offset).to_value()) {
                (0, value) => value,
                (key, value) => (self.at(key).to_value(), value).into(),
            };
            let f = Some(self.f(entry)).filter(|f| !f.is_empty()).unwrap_or("txn");
            let kind = match side {
                0 => EventKind::Invoke { op, f: f.to_owned().into(), input: keyed(entry.input) },
                _ => EventKind::Complete { op, status: entry.status, output: keyed(entry.output) },
            };
            Event { time: Time::from_nanos(now), node: Some(nodes[&entry.process]), kind }
        };
        let mut history = History::new(roster, order.iter().map(event).collect());
        let positions: Vec<_> = order.iter().map(|event| event.0).collect();
        let mut skipped = vec![0; positions.len() + 1];
        for position in self.entries.iter().flat_map(Entry::events) {
            if let Err(place) = positions.binary_search(&position) {
                skipped[place] += 1;
            }
        }
        let lines = order.iter().map(|(_, entry, side)| entry.lines[*side]).collect();
        history.margin.provenance =
            Some(Provenance { lines, has_times, skipped, operations: self.len() });
        (history, positions)
    }
}
