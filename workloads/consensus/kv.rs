//! The key-value state machine and its clients, whatever replicates it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use misrule::{Data, Node, NodeId};
use serde::{Deserialize, Serialize};

use crate::ms;

pub const AGREEMENT: &str = "agreement";
const TIMEOUT: Duration = ms(60);
/// Few, so that a compare-and-set often finds the value that it expects.
const VALUES: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Command {
    pub client: NodeId,
    /// Rises with each of the client's commands.
    pub serial: u64,
    pub key: u64,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Read,
    Write(u64),
    Cas(u64, u64),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub serial: u64,
    /// The key's value before the command.
    pub found: Option<u64>,
}

/// A message type that can carry commands and replies.
pub trait Carrier: Data {
    fn request(command: Command) -> Self;
    fn reply(reply: Reply) -> Self;
    fn into_reply(self) -> Option<Reply>;
}

#[derive(Default)]
pub struct Store {
    values: BTreeMap<u64, u64>,
    serials: BTreeMap<NodeId, u64>,
}

impl Store {
    pub fn read(&self, command: Command) -> Reply {
        Reply { serial: command.serial, found: self.values.get(&command.key).copied() }
    }

    /// Applies a command, unless it is a repeat or its client has moved on.
    pub fn apply(&mut self, command: Command) -> Option<Reply> {
        if self.serials.get(&command.client).is_some_and(|&latest| latest >= command.serial) {
            return None;
        }
        self.serials.insert(command.client, command.serial);
        let reply = self.read(command);
        match command.action {
            Action::Write(new) => _ = self.values.insert(command.key, new),
            Action::Cas(old, new) if reply.found == Some(old) => {
                _ = self.values.insert(command.key, new)
            }
            Action::Read | Action::Cas(..) => {}
        }
        Some(reply)
    }
}

/// The longest log that any server has applied. It belongs to the test, not to the system.
pub type Observed = Rc<RefCell<Vec<Command>>>;

/// A server's copy of the store, fed from the replicated log.
pub struct Replica<M> {
    node: Node<M>,
    pub store: Store,
    pub applied: usize,
    /// The latest command that each client sent to this server, which it is this server's to answer.
    asked: BTreeMap<NodeId, u64>,
    observed: Observed,
}

impl<M: Carrier> Replica<M> {
    pub fn new(node: &Node<M>, observed: Observed) -> Replica<M> {
        let (node, store) = (node.clone(), Store::default());
        Replica { node, store, applied: 0, asked: BTreeMap::new(), observed }
    }

    pub fn owe_reply(&mut self, command: Command) {
        let latest = self.asked.entry(command.client).or_default();
        *latest = command.serial.max(*latest);
    }

    /// Applies the next decided command.
    pub fn apply(&mut self, command: Command) {
        let (index, mut observed) = (self.applied, self.observed.borrow_mut());
        if index == observed.len() {
            observed.push(command);
        }
        self.node.always(AGREEMENT, observed[index] == command, || {
            format!("entry {index} is {command:?} here, but was decided as {:?}", observed[index])
        });
        self.applied += 1;
        if let Some(reply) = self.store.apply(command)
            && self.asked.get(&command.client) == Some(&command.serial)
        {
            self.node.send(command.client, M::reply(reply));
        }
    }
}

/// Issues random commands until the faults heal, and then reads every key.
pub async fn client<M: Carrier>(node: Node<M>, keys: u64) {
    while !node.is_healed() {
        let action = match node.choose("action", 5) {
            0 | 1 => Action::Read,
            2 | 3 => Action::Write(node.choose("value", VALUES)),
            _ => Action::Cas(node.choose("value", VALUES), node.choose("value", VALUES)),
        };
        perform(&node, node.choose("key", keys), action).await;
    }
    for key in 0..keys {
        node.begin(("the last read of key", key));
        while perform(&node, key, Action::Read).await.is_none() {}
        node.finish(("the last read of key", key));
    }
}

async fn perform<M: Carrier>(node: &Node<M>, key: u64, action: Action) -> Option<()> {
    node.sleep(node.choose_duration("think", ms(1)..ms(10))).await;
    // Unlike a counter, the monotonic clock keeps rising if a script crashes the client.
    let serial = node.monotonic().as_nanos() as u64 / 1_000;
    let server = node.choose_node("server", node.role("server"));
    if !node.keeps("operation") {
        return Some(());
    }
    let operation = match action {
        Action::Read => node.invoke("read", (key, ())),
        Action::Write(new) => node.invoke("write", (key, new)),
        Action::Cas(old, new) => node.invoke("cas", (key, (old, new))),
    };
    node.send(server, M::request(Command { client: node.id(), serial, key, action }));
    let reply = async {
        loop {
            if let Some(reply) =
                node.recv().await.1.into_reply().filter(|reply| reply.serial == serial)
            {
                return reply;
            }
        }
    };
    let found = node.timeout(TIMEOUT, reply).await?.found;
    match action {
        Action::Read => operation.ok((key, found)),
        Action::Cas(old, _) if found != Some(old) => operation.fail(),
        Action::Write(_) | Action::Cas(..) => operation.ok(()),
    }
    Some(())
}
