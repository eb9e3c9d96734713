//! The stores and the timestamp oracle that nodes can build on.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use serde_json::{Value, json};

use super::run::Run;
use super::wire::{Body, Envelope, Packet};
use crate::Node;

pub(super) const NAMES: [&str; 4] = ["lin-kv", "seq-kv", "lww-kv", "lin-tso"];
const STATES_KEPT: u64 = 32;
const REPLICAS: usize = 5;

/// Gives a number below its argument.
type Draw<'a> = &'a mut dyn FnMut(u64) -> u64;
/// A value, and the `clock` at which it was written.
type Version = (u64, Value);

#[derive(Default)]
struct State {
    /// How many writes or timestamps there have been.
    clock: u64,
    /// By key, oldest first.
    versions: BTreeMap<String, VecDeque<Version>>,
    /// By sender, the newest state that it has seen.
    seen: BTreeMap<String, u64>,
    replicas: BTreeMap<String, [Option<Version>; REPLICAS]>,
}

/// The reply to a request on a key that holds `held`, and what it writes.
fn apply(request: &Body, held: Option<&Value>) -> Option<(Value, Option<Value>)> {
    let field = |name| request.get(name).cloned().unwrap_or_default();
    let error = |code, text: String| (json!({"type": "error", "code": code, "text": text}), None);
    let swapped = || (json!({"type": "cas_ok"}), Some(field("to")));
    Some(match (request.get("type")?.as_str()?, held) {
        ("write", _) => (json!({"type": "write_ok"}), Some(field("value"))),
        ("read", Some(value)) => (json!({"type": "read_ok", "value": value}), None),
        ("cas", Some(value)) if *value == field("from") => swapped(),
        ("cas", Some(value)) => {
            error(22, format!("current value {value} is not {}", field("from")))
        }
        ("cas", None) if field("create_if_not_exists") == true => swapped(),
        ("read" | "cas", None) => error(20, "key does not exist".to_owned()),
        _ => return None,
    })
}

impl State {
    fn answer(&mut self, service: &str, from: &str, request: &Body, draw: Draw) -> Option<Value> {
        let mut key = request.get("key").cloned().unwrap_or_default();
        key.sort_all_objects();
        let key = key.to_string();
        match service {
            "lin-kv" => self.on_newest(key, request),
            "seq-kv" => self.on_some_past(key, from, request, draw),
            "lww-kv" => self.on_some_replica(key, request, draw),
            _ => (request.get("type")? == "ts").then(|| {
                self.clock += 1;
                json!({"type": "ts_ok", "ts": self.clock - 1})
            }),
        }
    }

    fn held(&self, key: &str, clock: u64) -> Option<&Value> {
        self.versions.get(key)?.iter().rfind(|(at, _)| *at <= clock).map(|(_, value)| value)
    }

    fn on_newest(&mut self, key: String, request: &Body) -> Option<Value> {
        let (reply, written) = apply(request, self.held(&key, self.clock))?;
        if let Some(value) = written {
            self.clock += 1;
            let versions = self.versions.entry(key).or_default();
            versions.push_back((self.clock, value));
            if versions.len() as u64 > STATES_KEPT {
                versions.pop_front();
            }
        }
        Some(reply)
    }

    fn on_some_past(
        &mut self,
        key: String,
        from: &str,
        request: &Body,
        draw: Draw,
    ) -> Option<Value> {
        let seen = self.seen.get(from).copied().unwrap_or(0);
        let oldest = seen.max(self.clock.saturating_sub(STATES_KEPT - 1));
        let past = oldest + draw(self.clock - oldest + 1);
        let held = self.held(&key, past);
        let (reply, written) = apply(request, held)?;
        let (reply, seen) = if written.is_none() || written.as_ref() == held {
            (reply, past)
        } else {
            (self.on_newest(key, request)?, self.clock)
        };
        self.seen.insert(from.to_owned(), seen);
        Some(reply)
    }

    /// Each request also lets one replica catch up with another on its key.
    fn on_some_replica(&mut self, key: String, request: &Body, draw: Draw) -> Option<Value> {
        let replicas = self.replicas.entry(key).or_default();
        let [from, to, chosen] = [(); 3].map(|()| draw(REPLICAS as u64) as usize);
        let age = |version: &Option<Version>| version.as_ref().map(|(at, _)| *at);
        if age(&replicas[from]) > age(&replicas[to]) {
            replicas[to] = replicas[from].clone();
        }
        let (reply, written) = apply(request, replicas[chosen].as_ref().map(|(_, value)| value))?;
        if let Some(value) = written {
            self.clock += 1;
            replicas[chosen] = Some((self.clock, value));
        }
        Some(reply)
    }
}

pub(super) async fn serve(node: Node<Packet>, run: Rc<Run>, name: &'static str) {
    let mut state = State::default();
    loop {
        let (from, packet) = node.recv().await;
        run.count_receipt(from, node.id(), &packet);
        let Ok(request) = Envelope::parse(packet.line()) else { continue };
        let draw = &mut |bound| node.choose("state", bound);
        if let Some(mut reply) = state.answer(name, &request.src, &request.body, draw) {
            reply["in_reply_to"] = request.body.get("msg_id").cloned().unwrap_or_default();
            run.send(&node, from, Packet::new(name, &request.src, &reply));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(state: &mut State, service: &str, from: &str, body: Value, draws: &[u64]) -> Value {
        let mut draws = draws.iter().copied();
        let draw = &mut |_| draws.next().unwrap_or(0);
        state.answer(service, from, body.as_object().unwrap(), draw).unwrap_or_default()
    }

    fn read() -> Value {
        json!({"type": "read", "key": "k"})
    }

    fn write(value: u64) -> Value {
        json!({"type": "write", "key": "k", "value": value})
    }

    #[test]
    fn lin_kv_swaps_only_what_it_holds() {
        let mut state = State::default();
        let mut ask = |body| ask(&mut state, "lin-kv", "n0", body, &[]);
        let cas = |creates| json!({"type": "cas", "key": "k", "from": 1, "to": 2, "create_if_not_exists": creates});
        assert_eq!(ask(cas(false))["code"], 20);
        assert_eq!(ask(cas(true))["type"], "cas_ok");
        assert_eq!(ask(cas(true))["code"], 22);
        assert_eq!(ask(read())["value"], 2);
        assert_eq!(ask(json!({"type": "ts"})), Value::Null);
    }

    #[test]
    fn seq_kv_is_stale_for_others_but_never_goes_back() {
        let state = &mut State::default();
        for value in 1..=3 {
            _ = ask(state, "seq-kv", "n0", write(value), &[]);
        }
        assert_eq!(ask(state, "seq-kv", "n0", read(), &[])["value"], 3);
        assert_eq!(ask(state, "seq-kv", "n1", read(), &[])["code"], 20);
        assert_eq!(ask(state, "seq-kv", "n1", read(), &[2])["value"], 2);
        assert_eq!(ask(state, "seq-kv", "n1", read(), &[])["value"], 2);
    }

    #[test]
    fn lww_kv_diverges_until_the_later_write_spreads() {
        let state = &mut State::default();
        ask(state, "lww-kv", "n0", write(1), &[0, 0, 0]);
        ask(state, "lww-kv", "n0", write(2), &[0, 0, 1]);
        assert_eq!(ask(state, "lww-kv", "n0", read(), &[0, 1, 0])["value"], 1);
        assert_eq!(ask(state, "lww-kv", "n0", read(), &[1, 0, 0])["value"], 2);
    }

    #[test]
    fn timestamps_count_up_from_zero() {
        let state = &mut State::default();
        let stamps = [(); 2].map(|()| ask(state, "lin-tso", "n0", json!({"type": "ts"}), &[]));
        assert_eq!(stamps.map(|reply| reply["ts"].clone()), [0, 1]);
    }
}
