//! Registers, transactions and logs, all kept as one value.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use crate::node::{Handler, Node, strings};

fn append(list: &mut Value, item: &Value) -> usize {
    let mut items = list.as_array().cloned().unwrap_or_default();
    items.push(item.clone());
    *list = json!(items);
    items.len() - 1
}

/// Carries out a client's request, and gives the reply.
fn apply(state: &mut Value, request: &Value) -> Value {
    let (kind, key) = (request["type"].as_str().unwrap_or(""), request["key"].to_string());
    let mut reply = json!({"type": format!("{kind}_ok")});
    let offsets = || request["offsets"].as_object().into_iter().flatten();
    let held = state.get(&key).cloned();
    match (kind, held) {
        ("read" | "cas", None) => return json!({"type": "error", "code": 20}),
        ("cas", Some(held)) if held != request["from"] => {
            return json!({"type": "error", "code": 22});
        }
        ("read", Some(held)) => reply["value"] = held,
        ("cas", _) => state[key] = request["to"].clone(),
        ("write", _) => state[key] = request["value"].clone(),
        ("txn", _) => {
            reply["txn"] = request["txn"].clone();
            for step in reply["txn"].as_array_mut().into_iter().flatten() {
                let key = step[1].to_string();
                match step[0].as_str() {
                    Some("r") => step[2] = state.get(key).cloned().unwrap_or_default(),
                    Some("w") => state[key] = step[2].clone(),
                    _ => _ = append(&mut state[key], &step[2]),
                }
            }
        }
        ("send", _) => reply["offset"] = append(&mut state[key], &request["msg"]).into(),
        ("poll", _) => {
            let tail = |(key, from): (&String, &Value)| {
                let log = state[json!(key).to_string()].as_array().into_iter().flatten();
                let records = log.enumerate().skip(from.as_u64().unwrap_or(0) as usize);
                (key.clone(), json!(records.take(5).collect::<Vec<_>>()))
            };
            reply["msgs"] = offsets().map(tail).collect::<Map<_, _>>().into();
        }
        ("commit_offsets", _) => offsets().for_each(|(key, at)| state["commits"][key] = at.clone()),
        _ => {
            let committed = |key: String| Some((key.clone(), state["commits"].get(key)?.clone()));
            let known = strings(&request["keys"]).into_iter().filter_map(committed);
            reply["offsets"] = known.collect::<Map<_, _>>().into();
        }
    }
    reply
}

/// The mistake in `lin-kv`: each node has a store of its own.
#[derive(Default)]
pub struct Unreplicated(Value);

impl Handler for Unreplicated {
    fn handle(&mut self, node: &mut Node, request: &Value) {
        node.reply(request, apply(&mut self.0, &request["body"]));
    }
}

/// Reads the value from the `lin-kv` service, and swaps in the new one or starts again.
pub struct Shared {
    has_bug: bool,
    calls: u64,
    /// By the `msg_id` of a call to the service: the client's request, and its reply once that is known.
    waiting: BTreeMap<u64, (Value, Option<Value>)>,
}

impl Shared {
    pub fn new(has_bug: bool) -> Shared {
        Shared { has_bug, calls: 0, waiting: BTreeMap::new() }
    }

    fn call(&mut self, node: &mut Node, mut body: Value, request: Value, reply: Option<Value>) {
        // A reply to an earlier life must not be taken for one to this.
        self.calls = self.calls.max(node.seed) + 1;
        (body["key"], body["msg_id"]) = ("root".into(), self.calls.into());
        self.waiting.insert(self.calls, (request, reply));
        node.send("lin-kv", body);
    }
}

impl Handler for Shared {
    fn handle(&mut self, node: &mut Node, message: &Value) {
        let (body, read) = (&message["body"], json!({"type": "read"}));
        let Some(call) = body["in_reply_to"].as_u64() else {
            return self.call(node, read, message.clone(), None);
        };
        match self.waiting.remove(&call) {
            Some((request, Some(_))) if body["type"] == "error" => {
                self.call(node, read, request, None)
            }
            Some((request, Some(reply))) => node.reply(&request, reply),
            Some((request, None)) => {
                let (old, mut new) = (&body["value"], body["value"].clone());
                let reply = apply(&mut new, &request["body"]);
                let change = match self.has_bug {
                    _ if new == *old => return node.reply(&request, reply),
                    // The mistake: a plain write undoes whatever came in since the read.
                    true => json!({"type": "write", "value": new}),
                    false => {
                        json!({"type": "cas", "from": old, "to": new, "create_if_not_exists": true})
                    }
                };
                self.call(node, change, request, Some(reply));
            }
            None => {}
        }
    }
}
