//! One server keeps a register on its disk, and clients read and write it.

use std::collections::BTreeMap;
use std::time::Duration;

use misrule::check::{Consistency, DeadlockFreedom};
use misrule::{Cluster, Node, NodeId, Result, Workload};
use serde::{Deserialize, Serialize};

const TIMEOUT: Duration = Duration::from_millis(50);

/// Its fields are the parameters that `--set` changes.
#[derive(Serialize, Deserialize)]
pub struct Register {
    clients: usize,
}

impl Default for Register {
    fn default() -> Register {
        Register { clients: 3 }
    }
}

impl Workload for Register {
    type Message = Message;

    fn build(&self, cluster: &mut Cluster<Message>) {
        cluster.role("server", 1, server);
        cluster.clients("client", self.clients, client);
        cluster.check(Consistency::register());
        cluster.check(DeadlockFreedom);
    }
}

/// Scripts know a message by its variant's name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Read { id: u64 },
    Write { id: u64, value: u64 },
    Done { id: u64, value: Option<u64> },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Written {
    client: NodeId,
    id: u64,
    value: u64,
}

/// A crash drops this future, and a restart calls the function again on the same disk.
async fn server(node: Node<Message>) -> Result {
    let log = node.disk().records::<Written>()?;
    let mut current = log.last().map(|written| written.value);
    let mut latest: BTreeMap<_, _> = log.iter().map(|it| (it.client, it.id)).collect();
    loop {
        let (client, message) = node.recv().await;
        let id = match message {
            // A repeat of an old write must not undo a newer one.
            Message::Write { id, value } if latest.get(&client) < Some(&id) => {
                let written = Written { client, id, value };
                node.disk().append_synced(written).await?;
                latest.insert(client, id);
                current = Some(value);
                id
            }
            Message::Write { id, .. } | Message::Read { id } => id,
            Message::Done { .. } => continue,
        };
        node.send(client, Message::Done { id, value: current });
    }
}

async fn client(node: Node<Message>) {
    while !node.is_healed() {
        node.sleep(Duration::from_millis(10)).await;
        // Unlike a counter, the monotonic clock keeps rising if a script crashes the client.
        let id = node.monotonic().as_nanos() as u64 / 1_000;
        if node.chance("read", 1, 2) {
            let read = node.invoke("read", ());
            read.ok(call(&node, id, Message::Read { id }).await);
        } else {
            let value = node.choose("value", 100);
            let write = node.invoke("write", value);
            call(&node, id, Message::Write { id, value }).await;
            write.ok(());
        }
    }
}

/// Sends the request until it is answered.
async fn call(node: &Node<Message>, id: u64, request: Message) -> Option<u64> {
    loop {
        node.send(node.role("server").at(0), request.clone());
        while let Some((_, reply)) = node.recv_timeout(TIMEOUT).await {
            match reply {
                Message::Done { id: done, value } if done == id => return value,
                _ => {}
            }
        }
    }
}
