//! The protocol, in real time or, where it is offered, in virtual time.

use std::io::{Write, stdin, stdout};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use serde_json::{Value, json};

const TICK: Duration = Duration::from_millis(100);

pub trait Handler {
    fn handle(&mut self, node: &mut Node, message: &Value);

    /// Called ten times a second, until it returns `false`.
    fn tick(&mut self, _: &mut Node) -> bool {
        false
    }
}

pub struct Node {
    pub id: String,
    pub peers: Vec<String>,
    /// Different in each life.
    pub seed: u64,
    output: String,
}

impl Node {
    pub fn send(&mut self, dest: &str, body: Value) {
        self.output += &(json!({"src": self.id, "dest": dest, "body": body}).to_string() + "\n");
    }

    pub fn send_to_peers(&mut self, body: &Value) {
        self.peers.clone().iter().for_each(|peer| self.send(peer, body.clone()));
    }

    pub fn reply(&mut self, request: &Value, mut body: Value) {
        body["in_reply_to"] = request["body"]["msg_id"].clone();
        self.send(request["src"].as_str().unwrap_or(""), body);
    }

    fn flush(&mut self) {
        stdout().write_all(std::mem::take(&mut self.output).as_bytes()).expect("the harness reads");
    }
}

pub fn strings(list: &Value) -> Vec<String> {
    serde_json::from_value(list.clone()).unwrap_or_default()
}

fn inputs() -> impl Iterator<Item = Value> {
    stdin().lines().map_while(|line| line.ok()?.parse().ok())
}

pub fn run(handler: impl Handler) {
    let Some(init) = inputs().next() else { return };
    let id = init["body"]["node_id"].as_str().unwrap_or("").to_owned();
    let peers = strings(&init["body"]["node_ids"]).into_iter().filter(|it| *it != id).collect();
    let seed = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    let mut node = Node { id, peers, seed, output: String::new() };
    eprintln!("{} has started", node.id);
    if std::env::var_os("MISRULE_VIRTUAL_TIME").is_some() {
        node.send("misrule", json!({"type": "virtual_time", "version": 1}));
        node.flush();
        in_virtual_time(node, handler, &init);
    } else {
        node.reply(&init, json!({"type": "init_ok"}));
        in_real_time(node, handler);
    }
}

fn in_virtual_time(mut node: Node, mut handler: impl Handler, init: &Value) {
    for input in inputs() {
        if input["src"] != "misrule" {
            handler.handle(&mut node, &input);
        } else {
            if let Some(seed) = input["body"]["seed"].as_u64() {
                node.seed = seed;
                node.reply(init, json!({"type": "init_ok"}));
            }
            if handler.tick(&mut node) {
                let after = TICK.as_micros() as u64;
                node.send("misrule", json!({"type": "set_timer", "timer": 0, "after": after}));
            }
        }
        node.send("misrule", json!({"type": "done"}));
        node.flush();
    }
}

fn in_real_time(mut node: Node, mut handler: impl Handler) {
    if !handler.tick(&mut node) {
        node.flush();
        return inputs().for_each(|input| {
            handler.handle(&mut node, &input);
            node.flush();
        });
    }
    let (sender, inbox) = mpsc::channel();
    std::thread::spawn(move || inputs().try_for_each(|input| sender.send(input)));
    let mut due = Instant::now() + TICK;
    loop {
        node.flush();
        match inbox.recv_timeout(due.saturating_duration_since(Instant::now())) {
            Ok(input) => handler.handle(&mut node, &input),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
        }
        if Instant::now() >= due {
            handler.tick(&mut node);
            due = Instant::now() + TICK;
        }
    }
}
