//! The load as a madsim user would write it, with no faults or history.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use madsim::net::UdpSocket;
use madsim::runtime::Runtime;
use madsim::time::{sleep, timeout};

use crate::Load;

const NODES: u64 = 5;
const ECHO_PORT: u16 = 7;
const TIMEOUT: Duration = Duration::from_millis(500);

fn address(node: u64) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, node as u8 + 1).into()
}

/// Gives two messages for each call, since madsim now and then loses one that arrives as a timeout ends.
pub fn run(seed: u64, load: Load) -> u64 {
    let runtime = Runtime::with_seed_and_config(seed, madsim::Config::default());
    let calls = Arc::new(AtomicU64::new(0));
    let start = |node| {
        let (host, calls) = (runtime.create_node().ip(address(node)).build(), Arc::clone(&calls));
        host.spawn(echo());
        host.spawn(async move {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await.expect("a free port");
            sleep(Duration::from_millis(2)).await;
            for call in 0..load.requests {
                if call > 0 && !load.pause.is_zero() {
                    sleep(load.pause).await;
                }
                let peer = address((node + 1 + call % (NODES - 1)) % NODES);
                socket.send_to((peer, ECHO_PORT), &call.to_le_bytes()).await.expect("a route");
                let _ = timeout(TIMEOUT, socket.recv_from(&mut [0; 8])).await;
                calls.fetch_add(1, Relaxed);
            }
        })
    };
    let clients: Vec<_> = (0..NODES).map(start).collect();
    runtime.block_on(async {
        for client in clients {
            client.await.expect("no client panics");
        }
    });
    2 * calls.load(Relaxed)
}

async fn echo() {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, ECHO_PORT)).await.expect("a free port");
    let mut payload = [0; 8];
    loop {
        if let Ok(Ok((_, from))) = timeout(TIMEOUT, socket.recv_from(&mut payload)).await {
            socket.send_to(from, &payload).await.expect("a route");
        }
    }
}
