//! A run's `history.edn`, with the errors and nemesis events that Maelstrom's has.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Test;
use super::faults::SHAPES;
use super::run::Observed;
use crate::history::{EventKind, History, Log, Remark, Value};

pub(super) fn to_edn(test: &Test, history: &History, observed: &Observed) -> String {
    let operations = history.operations();
    let calls = operations.iter().zip(observed.calls_of(&operations));
    let errors =
        calls.filter_map(|(operation, call)| Some((operation.completed?, call?.error.clone()?)));
    Log::of(history).to_edn_with(&errors.collect(), &nemesis(test, history))
}

/// Faults are in the trace, which a busy run cuts short. So Maelstrom's own are told from other events.
fn nemesis(test: &Test, history: &History) -> Vec<Remark> {
    let (mut remarks, mut open) = (Vec::new(), BTreeMap::new());
    let healed = history
        .events
        .iter()
        .find(|it| matches!(&it.kind, EventKind::Note(topic, _) if topic == super::run::HEALED));
    let healed = healed.map_or(history.end, |event| event.time);
    for (position, event) in history.events.iter().enumerate() {
        let mut remark = |time, f: &str, value| {
            let position = position.max(history.events.partition_point(|it| it.time < time));
            remarks.push(Remark { position, time, f: f.to_owned(), value });
        };
        let node = || Value::from(vec![history.who(position)]);
        match &event.kind {
            EventKind::Crash { .. } => remark(event.time, "kill", node()),
            EventKind::Start => remark(event.time, "start", node()),
            EventKind::Pause => remark(event.time, "pause", node()),
            EventKind::Resume => remark(event.time, "resume", node()),
            EventKind::Enter(shape) if SHAPES.contains(&&**shape) => {
                remark(event.time, "start-partition", Value::keyword(shape));
                let end = event.time + Duration::from_millis(test.partition_millis.unwrap_or(0));
                remark(
                    end.min(healed).max(event.time),
                    "stop-partition",
                    Value::keyword("network-healed"),
                );
            }
            EventKind::Fault { index, kind, text } => {
                let is_told = matches!(&**kind, "crash" | "pause")
                    || kind == "partition"
                        && position > 0
                        && matches!(history.events[position - 1].kind, EventKind::Enter(_));
                if !is_told {
                    open.insert(*index, kind);
                    remark(event.time, &format!("start-{kind}"), text.as_str().into());
                }
            }
            EventKind::Repair(index) => {
                if let Some(kind) = open.remove(index) {
                    remark(event.time, &format!("stop-{kind}"), Value::Nil);
                }
            }
            _ => {}
        }
    }
    remarks.sort_by_key(|remark| (remark.position, remark.time));
    remarks
}
