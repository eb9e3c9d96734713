//! Sets and counters that every node copies to every other.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::node::{Handler, Node, strings};

pub struct Set {
    is_broadcast: bool,
    has_bug: bool,
    neighbours: Vec<String>,
    elements: BTreeSet<i64>,
}

impl Set {
    pub fn new(is_broadcast: bool, has_bug: bool) -> Set {
        Set { is_broadcast, has_bug, neighbours: Vec::new(), elements: BTreeSet::new() }
    }

    /// The mistake in `broadcast`: each message is passed on once, with no retry.
    fn floods(&self) -> bool {
        self.is_broadcast && self.has_bug
    }

    fn add(&mut self, node: &mut Node, from: &Value, element: &Value) {
        if element.as_i64().is_some_and(|it| self.elements.insert(it)) && self.floods() {
            for neighbour in self.neighbours.iter().filter(|neighbour| *from != **neighbour) {
                node.send(neighbour, json!({"type": "relay", "message": element}));
            }
        }
    }
}

impl Handler for Set {
    fn handle(&mut self, node: &mut Node, message: &Value) {
        let (from, body) = (&message["src"], &message["body"]);
        let kind = body["type"].as_str().unwrap_or("");
        let mut reply = json!({"type": format!("{kind}_ok")});
        match kind {
            "topology" => self.neighbours = strings(&body["topology"][&node.id]),
            "broadcast" => self.add(node, from, &body["message"]),
            "add" => self.add(node, from, &body["element"]),
            "read" => {
                reply[if self.is_broadcast { "messages" } else { "value" }] = json!(self.elements)
            }
            "relay" => return self.add(node, from, &body["message"]),
            _ => {
                let theirs: BTreeSet<i64> =
                    serde_json::from_value(body["all"].clone()).unwrap_or_default();
                // The mistake in `g-set`: a larger set is taken to hold all of a smaller one.
                if self.has_bug && theirs.len() > self.elements.len() {
                    self.elements.clear();
                }
                return self.elements.extend(theirs);
            }
        }
        node.reply(message, reply);
    }

    fn tick(&mut self, node: &mut Node) -> bool {
        if !self.floods() {
            node.send_to_peers(&json!({"type": "gossip", "all": self.elements}));
        }
        !self.floods()
    }
}

pub struct Counter {
    can_fall: bool,
    has_bug: bool,
    /// By node, how many adds it has taken and their sum.
    shares: BTreeMap<String, (u64, i64)>,
}

impl Counter {
    pub fn new(can_fall: bool, has_bug: bool) -> Counter {
        Counter { can_fall, has_bug, shares: BTreeMap::new() }
    }

    /// The mistake in `g-counter`: each add is announced once, with no retry.
    fn announces_once(&self) -> bool {
        self.has_bug && !self.can_fall
    }
}

impl Handler for Counter {
    fn handle(&mut self, node: &mut Node, message: &Value) {
        let body = &message["body"];
        if body["type"] == "read" {
            let total: i64 = self.shares.values().map(|share| share.1).sum();
            node.reply(message, json!({"type": "read_ok", "value": total}));
        } else if let Some(delta) = body["delta"].as_i64() {
            let share = self.shares.entry(node.id.clone()).or_default();
            *share = (share.0 + 1, share.1 + delta);
            if body["type"] == "add" {
                node.reply(message, json!({"type": "add_ok"}));
                if self.announces_once() {
                    node.send_to_peers(&json!({"type": "added", "delta": delta}));
                }
            }
        } else if let Ok(theirs) = serde_json::from_value::<(u64, i64)>(body["share"].clone()) {
            let owner = message["src"].as_str().unwrap_or("").to_owned();
            let ours = self.shares.entry(owner).or_default();
            // The mistake in `pn-counter`: a greater sum is taken to be a later one.
            if if self.has_bug { theirs.1 > ours.1 } else { theirs.0 > ours.0 } {
                *ours = theirs;
            }
        }
    }

    fn tick(&mut self, node: &mut Node) -> bool {
        if let Some(share) = self.shares.get(&node.id).filter(|_| !self.announces_once()) {
            node.send_to_peers(&json!({"type": "gossip", "share": share}));
        }
        !self.announces_once()
    }
}
