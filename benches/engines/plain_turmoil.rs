//! The load as a turmoil user would write it: UDP sockets and tokio timers, with no faults or history.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use turmoil::net::UdpSocket;

use crate::Load;

const NODES: u64 = 5;
const ECHO_PORT: u16 = 7;
const TIMEOUT: Duration = Duration::from_millis(500);

/// Gives the number of messages sent.
pub fn run(seed: u64, load: Load) -> u64 {
    let mut sim = turmoil::Builder::new()
        .rng_seed(seed)
        .min_message_latency(Duration::from_millis(1))
        .max_message_latency(Duration::from_millis(10))
        .simulation_duration(Duration::MAX)
        .build();
    let addresses: Rc<[_]> = (0..NODES).map(|node| sim.lookup(format!("node-{node}"))).collect();
    let (sent, finished) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    for node in 0..NODES {
        let (addresses, sent, finished) =
            (Rc::clone(&addresses), Rc::clone(&sent), Rc::clone(&finished));
        sim.client(addresses[node as usize], async move {
            tokio::task::spawn_local(echo(
                UdpSocket::bind((Ipv4Addr::UNSPECIFIED, ECHO_PORT)).await?,
                Rc::clone(&sent),
            ));
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?;
            for call in 0..load.requests {
                if call > 0 && !load.pause.is_zero() {
                    sleep(load.pause).await;
                }
                let peer = addresses[((node + 1 + call % (NODES - 1)) % NODES) as usize];
                socket.send_to(&call.to_le_bytes(), (peer, ECHO_PORT)).await?;
                sent.set(sent.get() + 1);
                timeout(TIMEOUT, socket.recv_from(&mut [0; 8])).await??;
            }
            finished.set(finished.get() + 1);
            // A client that returns stops echoing.
            std::future::pending().await
        });
    }
    while finished.get() < NODES {
        sim.step().expect("no host fails");
    }
    sent.get()
}

async fn echo(socket: UdpSocket, sent: Rc<Cell<u64>>) -> std::io::Result<()> {
    let mut payload = [0; 8];
    loop {
        if let Ok(received) = timeout(TIMEOUT, socket.recv_from(&mut payload)).await {
            socket.send_to(&payload, received?.1).await?;
            sent.set(sent.get() + 1);
        }
    }
}
