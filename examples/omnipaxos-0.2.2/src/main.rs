//! omnipaxos 0.2.2, unmodified, decides different entries at one index under partitions alone. Part of
//! the cause was mended by its pull request 112, and 0.2.3 no longer shows it.
//!
//!     cargo run -- run omnipaxos --nemesis cuts.toml
//!
//! The control is misrule's `paxos-kv`, on the current release, under the same script.

mod storage;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use misrule::{Catalogue, Cluster, Incoming, Link, Node, NodeId, Result, Workload};
use omnipaxos::storage::{Entry, NoSnapshot};
use omnipaxos::util::LogEntry;
use omnipaxos::{ClusterConfig, ServerConfig};
use serde::{Deserialize, Serialize};

const TICK: Duration = Duration::from_millis(5);
const AGREEMENT: &str = "agreement";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Proposal {
    server: u64,
    tick: u64,
}

impl Entry for Proposal {
    type Snapshot = NoSnapshot;
}

type Message = omnipaxos::messages::Message<Proposal>;

/// The longest log that any server has decided. It belongs to the test, not to the system.
type Observed = Rc<RefCell<Vec<Proposal>>>;

#[derive(Serialize, Deserialize)]
struct ReplicatedLog {
    servers: usize,
}

impl Workload for ReplicatedLog {
    type Message = Message;

    fn build(&self, cluster: &mut Cluster<Message>) {
        let observed = Observed::default();
        cluster.role("server", self.servers, move |node| serve(node, Rc::clone(&observed)));
        cluster
            // omnipaxos expects ordered sessions that report a reconnect.
            .links(Link::Connection)
            .latency(Duration::from_micros(500)..Duration::from_millis(3))
            .linger(Duration::from_millis(200))
            .always(AGREEMENT);
    }
}

/// omnipaxos numbers its nodes from 1.
fn pid(server: NodeId) -> u64 {
    server.index() as u64 + 1
}

async fn serve(node: Node<Message>, observed: Observed) -> Result {
    // Its log is in memory, so a server that has crashed must not come back.
    if node.has_restarted() {
        return Ok(());
    }
    let (server, nodes) = (pid(node.id()), node.group().iter().map(pid).collect());
    let config = ServerConfig {
        pid: server,
        election_tick_timeout: 4,
        resend_message_tick_timeout: 10,
        buffer_size: 16,
        ..ServerConfig::default()
    };
    let mut paxos = ClusterConfig { configuration_id: 1, nodes, flexible_quorum: None }
        .build_for_server(config, storage::Memory::default())?;
    let (mut decided, mut tick, mut next_tick) = (0, 0, node.monotonic());
    loop {
        match node.timeout_at(next_tick, node.recv_incoming()).await {
            Some(Incoming::Message(_, message)) => paxos.handle_incoming(message),
            Some(Incoming::Reconnected(peer)) => paxos.reconnected(pid(peer)),
            Some(_) => {}
            None => {
                (tick, next_tick) = (tick + 1, next_tick + TICK);
                paxos.tick();
                if !node.is_healed() && node.chance("propose", 1, 5) {
                    paxos.append(Proposal { server, tick }).map_err(|it| format!("{it:?}"))?;
                }
            }
        }
        for message in paxos.outgoing_messages() {
            node.send(NodeId::new(message.get_receiver() as usize - 1), message);
        }
        for entry in paxos.read_decided_suffix(decided as u64).unwrap_or_default() {
            let LogEntry::Decided(entry) = entry else { break };
            let mut log = observed.borrow_mut();
            if decided == log.len() {
                log.push(entry);
            }
            node.always(AGREEMENT, log[decided] == entry, || {
                format!("entry {decided} is {entry:?} here, but was decided as {:?}", log[decided])
            });
            decided += 1;
        }
    }
}

fn main() -> std::process::ExitCode {
    let mut catalogue = Catalogue::new();
    catalogue.add("omnipaxos", "A log on omnipaxos 0.2.2", ReplicatedLog { servers: 5 });
    misrule::cli::main(&catalogue)
}

#[test]
fn partitions_alone_make_servers_disagree() {
    let test = || misrule::test(ReplicatedLog { servers: 5 }).name("omnipaxos");
    test().seeds(20).assert_holds();
    test().nemesis("cuts.toml").seeds(500).shrink_budget(200_000).assert_violates(AGREEMENT);
}
