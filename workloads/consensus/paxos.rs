//! A key-value store on omnipaxos. Every command, reads included, goes through the replicated log.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use misrule::check::{Consistency, DeadlockFreedom};
use misrule::{Cluster, Incoming, Link, Node, NodeId, Result, Workload};
use omnipaxos::messages::sequence_paxos::PaxosMsg;
use omnipaxos::messages::{self, ballot_leader_election::HeartbeatMsg};
use omnipaxos::util::LogEntry;
use omnipaxos::{ClusterConfig, OmniPaxos, ServerConfig};
use serde::{Deserialize, Serialize};

use super::kv::{self, AGREEMENT, Action, Carrier, Command, Observed, Replica, Reply};
use super::paxos_storage::DiskStorage;
use crate::{ms, require, us};

const TICK: Duration = ms(5);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PaxosKv {
    servers: usize,
    clients: usize,
    keys: u64,
    /// How long clients work and faults act.
    duration: Duration,
    bug: Option<Bug>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Bug {
    /// A server answers reads from its own state, skipping the log.
    StaleRead,
    /// A server replies at once, and syncs its disk in the background.
    NoSync,
}

impl Default for PaxosKv {
    fn default() -> PaxosKv {
        PaxosKv { servers: 3, clients: 3, keys: 2, duration: ms(600), bug: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Request(Command),
    Reply(Reply),
    Peer(messages::Message<Command>),
}

impl Carrier for Message {
    fn request(command: Command) -> Message {
        Message::Request(command)
    }

    fn reply(reply: Reply) -> Message {
        Message::Reply(reply)
    }

    fn into_reply(self) -> Option<Reply> {
        if let Message::Reply(reply) = self { Some(reply) } else { None }
    }
}

impl Message {
    const NAMES: &[&str] = &[
        "Request",
        "Reply",
        "HeartbeatRequest",
        "HeartbeatReply",
        "PrepareReq",
        "Prepare",
        "Promise",
        "AcceptSync",
        "AcceptDecide",
        "Accepted",
        "NotAccepted",
        "Decide",
        "ProposalForward",
        "Reconfiguration",
    ];

    /// Scripts can aim at the library's own messages.
    fn name(&self) -> &'static str {
        match self {
            Message::Request(_) => "Request",
            Message::Reply(_) => "Reply",
            Message::Peer(messages::Message::BLE(heartbeat)) => match heartbeat.msg {
                HeartbeatMsg::Request(_) => "HeartbeatRequest",
                HeartbeatMsg::Reply(_) => "HeartbeatReply",
            },
            Message::Peer(messages::Message::SequencePaxos(message)) => match message.msg {
                PaxosMsg::PrepareReq(_) => "PrepareReq",
                PaxosMsg::Prepare(_) => "Prepare",
                PaxosMsg::Promise(_) => "Promise",
                PaxosMsg::AcceptSync(_) => "AcceptSync",
                PaxosMsg::AcceptDecide(_) => "AcceptDecide",
                PaxosMsg::Accepted(_) => "Accepted",
                PaxosMsg::NotAccepted(_) => "NotAccepted",
                PaxosMsg::Decide(_) => "Decide",
                PaxosMsg::ProposalForward(_) => "ProposalForward",
                _ => "Reconfiguration",
            },
        }
    }
}

impl Workload for PaxosKv {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        require(self.servers >= 2, "`servers` must be at least 2")?;
        require(self.clients >= 1, "`clients` must be at least 1")?;
        require((1..=100).contains(&self.keys), "`keys` must be from 1 to 100")
    }

    fn smaller(&self) -> Vec<PaxosKv> {
        let PaxosKv { servers, clients, keys, .. } = *self;
        vec![
            PaxosKv { keys: keys / 2, ..*self },
            PaxosKv { clients: clients - 1, ..*self },
            PaxosKv { servers: servers.saturating_sub(2), ..*self },
        ]
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let (PaxosKv { bug, keys, .. }, observed) = (*self, Observed::default());
        let servers = cluster
            .role("server", self.servers, move |node| serve(node, bug, Rc::clone(&observed)));
        cluster.clients("client", self.clients, move |node| kv::client(node, keys));
        cluster
            // omnipaxos expects ordered sessions that report a reconnect.
            .links_between(servers, servers, Link::Connection)
            .name_messages(Message::NAMES, Message::name)
            .latency(us(500)..ms(3))
            .window(self.duration)
            .settle(ms(5_000))
            .linger(ms(20))
            .event_limit(self.duration.as_secs().saturating_add(5).saturating_mul(400_000))
            .tag("leader")
            .check(Consistency::key_value())
            .always(AGREEMENT)
            .check(DeadlockFreedom);
    }
}

/// omnipaxos numbers its nodes from 1, and the servers are the first role.
fn pid(server: NodeId) -> u64 {
    server.index() as u64 + 1
}

fn start(node: &Node<Message>, storage: DiskStorage) -> Result<OmniPaxos<Command, DiskStorage>> {
    let cluster = ClusterConfig {
        configuration_id: 1,
        nodes: node.group().iter().map(pid).collect(),
        flexible_quorum: None,
    };
    let server = ServerConfig {
        pid: pid(node.id()),
        election_tick_timeout: 4,
        resend_message_tick_timeout: 10,
        buffer_size: 16,
        ..ServerConfig::default()
    };
    Ok(cluster.build_for_server(server, storage)?)
}

async fn serve(node: Node<Message>, bug: Option<Bug>, observed: Observed) -> Result {
    let failure = Rc::new(Cell::new(None));
    let mut paxos = start(&node, DiskStorage::open(node.disk(), Rc::clone(&failure))?)?;
    let mut replica = Replica::new(&node, observed);
    if bug == Some(Bug::NoSync) {
        node.spawn(sync_now_and_then(node.clone()));
    }
    let mut outgoing = Vec::new();
    let mut next_tick = node.monotonic() + TICK;
    loop {
        failure.get().map_or(Ok(()), Err)?;
        // Sync before speaking: a promise or an acceptance forgotten in a crash can undo a decision.
        if bug != Some(Bug::NoSync) {
            node.disk().sync().await?;
        }
        paxos.take_outgoing_messages(&mut outgoing);
        for message in outgoing.drain(..) {
            node.send(NodeId::new(message.get_receiver() as usize - 1), Message::Peer(message));
        }
        for entry in paxos.read_decided_suffix(replica.applied).unwrap_or_default() {
            let LogEntry::Decided(command) = entry else { break };
            replica.apply(command);
        }
        node.tag("leader", paxos.get_current_leader() == Some((pid(node.id()), true)));

        let mut input = node.timeout_at(next_tick, node.recv_incoming()).await;
        // All that has queued up shares one sync.
        while let Some(incoming) = input {
            match incoming {
                Incoming::Reconnected(peer) => paxos.reconnected(pid(peer)),
                Incoming::Message(_, Message::Peer(message)) => paxos.handle_incoming(message),
                Incoming::Message(client, Message::Request(command)) => {
                    if bug == Some(Bug::StaleRead) && command.action == Action::Read {
                        node.send(client, Message::Reply(replica.store.read(command)));
                    } else if paxos.append(command).is_ok() {
                        replica.owe_reply(command);
                    }
                }
                _ => {}
            }
            input = node.try_recv_incoming();
        }
        if node.monotonic() >= next_tick {
            paxos.tick();
            next_tick = node.monotonic() + TICK;
        }
    }
}

async fn sync_now_and_then(node: Node<Message>) -> Result {
    loop {
        node.sleep(ms(250)).await;
        node.disk().sync().await?;
    }
}
