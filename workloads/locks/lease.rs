//! A lock service hands out leases, and their holder alone may use a register.
//!
//! The store takes any write, with no fencing token. So a compare-and-set is a read and then a write,
//! and it is safe only while clocks agree and nobody stalls between checking the lease and writing.

use std::collections::BTreeSet;
use std::time::Duration;

use misrule::check::{Consistency, DeadlockFreedom};
use misrule::{Cluster, Node, NodeId, Result, Time, Workload};
use serde::{Deserialize, Serialize};

use crate::{ms, require, us};

const TIMEOUT: Duration = ms(10);
/// More than the longest that computing a value and delivering it can take.
const MARGIN: Duration = ms(15);
const CONTENTION: &str = "a worker finds the lease taken";

#[derive(Serialize, Deserialize)]
pub struct LeaseLock {
    workers: usize,
    lease: Duration,
}

impl Default for LeaseLock {
    fn default() -> LeaseLock {
        LeaseLock { workers: 3, lease: ms(40) }
    }
}

/// The number is the worker's attempt, which its answers repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Acquire(u64),
    Granted(u64, Time),
    Refused(u64),
    Release(u64),
    Read(u64),
    Value(u64, Option<u64>),
    Write(u64, u64),
    Written(u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Stored {
    attempt: u64,
    value: u64,
}

impl Workload for LeaseLock {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        require(self.workers >= 2, "`workers` must be at least 2")?;
        require(self.lease >= 2 * MARGIN, "`lease` must be at least 30ms, to leave time to use it")
    }

    fn smaller(&self) -> Vec<LeaseLock> {
        vec![LeaseLock { workers: self.workers - 1, ..*self }]
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let lease = self.lease;
        cluster.role("lock", 1, move |node| grant_leases(node, lease));
        cluster.role("store", 1, store);
        // Not clients: their clocks and pauses are what is under test.
        cluster.role("worker", self.workers, work);
        cluster
            .latency(us(500)..ms(3))
            .window(ms(500))
            .settle(lease.saturating_mul(50).saturating_mul(self.workers.min(10_000) as u32))
            .linger(lease)
            .tag("holder")
            .sometimes(CONTENTION)
            .check(Consistency::register())
            .check(DeadlockFreedom);
    }
}

async fn grant_leases(node: Node<Message>, lease: Duration) {
    // A lease from before the crash may still be running.
    let mut expiry = if node.has_restarted() { node.now() + lease } else { Time::ZERO };
    let mut holder = None;
    loop {
        match node.recv().await {
            (from, Message::Acquire(attempt)) => {
                // An expiry too far ahead means that the clock has jumped back.
                expiry = expiry.min(node.now() + lease);
                let is_taken = node.now() < expiry;
                node.sometimes(CONTENTION, is_taken);
                if is_taken {
                    node.send(from, Message::Refused(attempt));
                } else {
                    (holder, expiry) = (Some((from, attempt)), node.now() + lease);
                    node.send(from, Message::Granted(attempt, expiry));
                }
            }
            (from, Message::Release(attempt)) if holder == Some((from, attempt)) => {
                expiry = node.now()
            }
            _ => {}
        }
    }
}

async fn store(node: Node<Message>) -> Result {
    let log = node.disk().records::<Stored>()?;
    let mut value = log.last().map(|stored| stored.value);
    let mut applied: BTreeSet<_> = log.iter().map(|stored| stored.attempt).collect();
    loop {
        match node.recv().await {
            (from, Message::Read(attempt)) => node.send(from, Message::Value(attempt, value)),
            (from, Message::Write(attempt, new)) if applied.insert(attempt) => {
                node.disk().append_synced(Stored { attempt, value: new }).await?;
                value = Some(new);
                node.send(from, Message::Written(attempt));
            }
            _ => {}
        }
    }
}

async fn work(node: Node<Message>) {
    let mut is_last = false;
    node.begin("an update after healing");
    while !((!node.keeps("update") || update(&node).await.is_some()) && is_last) {
        node.tag("holder", false);
        node.sleep(node.choose_duration("backoff", ms(1)..ms(8))).await;
        is_last = node.is_healed();
    }
    node.finish("an update after healing");
}

async fn update(node: &Node<Message>) -> Option<()> {
    let (lock, store) = (node.role("lock").at(0), node.role("store").at(0));
    let attempt = node.choose("attempt", 1 << 40);
    let Message::Granted(_, expiry) = call(node, lock, Message::Acquire(attempt), attempt).await?
    else {
        return None;
    };
    node.tag("holder", true);

    let read = node.invoke("read", ());
    let Message::Value(_, old) = call(node, store, Message::Read(attempt), attempt).await? else {
        return None;
    };
    read.ok(old);

    if node.now() + MARGIN > expiry {
        return None;
    }
    let new = node.choose("value", 1_000);
    let cas = node.invoke("cas", (old, new));
    node.sleep(node.choose_duration("compute", ms(2)..ms(8))).await;
    call(node, store, Message::Write(attempt, new), attempt).await?;
    cas.ok(());
    node.tag("holder", false);
    node.send(lock, Message::Release(attempt));
    Some(())
}

async fn call(
    node: &Node<Message>,
    server: NodeId,
    request: Message,
    attempt: u64,
) -> Option<Message> {
    node.send(server, request.clone());
    let answer = async {
        loop {
            match (&request, node.recv().await.1) {
                (
                    Message::Acquire(_),
                    answer @ (Message::Granted(to, _) | Message::Refused(to)),
                )
                | (Message::Read(_), answer @ Message::Value(to, _))
                | (Message::Write(..), answer @ Message::Written(to))
                    if to == attempt =>
                {
                    return answer;
                }
                _ => {}
            }
        }
    };
    node.timeout(TIMEOUT, answer).await
}
