//! Checks an axum service for linearizability.
//!
//!     cargo run -- run axum-register --nemesis socket-chaos --seeds 100
//!     cargo run -- run axum-register --nemesis partition --seeds 100 --set bug=lone-failover

mod service;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::Method;
use misrule::check::{Consistency, DeadlockFreedom};
use misrule::{Catalogue, Cluster, Need, Node, Workload};
use serde::{Deserialize, Serialize};
use service::{Entry, Server, request};
use tokio::time::{sleep, timeout};

const SERVERS: usize = 3;
const TIMEOUT: Duration = Duration::from_millis(120);

#[derive(Default, Serialize, Deserialize)]
struct AxumRegister {
    bug: Option<Bug>,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Bug {
    /// A server whose peers do not answer takes over alone.
    LoneFailover,
}

impl Workload for AxumRegister {
    type Message = ();

    fn build(&self, cluster: &mut Cluster<()>) {
        let fails_over_alone = self.bug == Some(Bug::LoneFailover);
        let databases: [Arc<Mutex<Entry>>; SERVERS] = Default::default();
        cluster.role("server", SERVERS, move |node| {
            let peers = node.peers().map(|peer| node.roster().name(peer)).collect();
            let entry = Arc::clone(&databases[node.position()]);
            Server { entry, peers, fails_over_alone }.serve()
        });
        cluster.clients("client", 3, client);
        cluster
            .needs(Need::TurmoilSockets)
            .latency(Duration::from_millis(1)..Duration::from_millis(3))
            .linger(Duration::ZERO)
            .check(Consistency::register())
            .check(DeadlockFreedom);
    }
}

/// An operation that is dropped without an answer is recorded as of unknown outcome.
async fn client(node: Node<()>) {
    while !node.is_healed() {
        if node.chance("read", 1, 2) {
            read(&node).await;
        } else {
            let value = node.choose("value", 1_000);
            let write = node.invoke("write", value);
            if call(&node, Method::PUT, value.to_string()).await.is_some() {
                write.ok(());
            }
        }
    }
    node.begin("the last read");
    while read(&node).await.is_none() {}
    node.finish("the last read");
}

async fn read(node: &Node<()>) -> Option<()> {
    let read = node.invoke("read", ());
    read.ok(call(node, Method::GET, String::new()).await?.parse::<u64>().ok());
    Some(())
}

async fn call(node: &Node<()>, method: Method, body: String) -> Option<String> {
    sleep(Duration::from_millis(node.choose("think", 10))).await;
    let server = node.roster().name(node.choose_node("server", node.role("server")));
    timeout(TIMEOUT, request(&server, method, "/register", body)).await.ok()?
}

fn main() -> std::process::ExitCode {
    let mut catalogue = Catalogue::new();
    catalogue.add("axum-register", "A replicated register over HTTP", AxumRegister::default());
    misrule::cli::main(&catalogue)
}

#[test]
fn stays_linearizable_and_repeats() {
    let test = misrule::test(AxumRegister::default()).name("axum-register");
    test.nemesis("socket-chaos").seeds(30).verify_determinism().assert_holds();
}

#[test]
fn the_failover_bug_needs_a_partition() {
    let test = || misrule::test(AxumRegister { bug: Some(Bug::LoneFailover) }).seeds(10);
    test().assert_holds();
    test().nemesis("partition").shrink_budget(200_000).assert_violates("consistency");
}
