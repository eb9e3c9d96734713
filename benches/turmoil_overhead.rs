//! The same turmoil hosts, run by turmoil alone and by misrule with a history and a checker.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use misrule::check::DeadlockFreedom;
use misrule::{Cluster, Need};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use turmoil::net::{TcpListener, TcpStream};

const CLIENTS: usize = 4;
const LATENCY: Duration = Duration::from_millis(2);

async fn server() -> turmoil::Result {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 7)).await?;
    loop {
        let (mut stream, _) = listener.accept().await?;
        tokio::spawn(async move {
            while let Ok(number) = stream.read_u64().await {
                stream.write_u64(number).await.expect("the client is there");
            }
        });
    }
}

async fn client(calls: u64) -> turmoil::Result {
    let mut stream = TcpStream::connect("server:7").await?;
    for call in 0..calls {
        stream.write_u64(call).await?;
        assert_eq!(stream.read_u64().await?, call);
    }
    Ok(())
}

fn plain(runs: u64, calls: u64) {
    for seed in 0..runs {
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .min_message_latency(LATENCY)
            .max_message_latency(LATENCY)
            .simulation_duration(Duration::MAX)
            .build();
        sim.host("server", server);
        for index in 0..CLIENTS {
            sim.client(format!("client-{index}"), client(calls));
        }
        sim.run().expect("no host fails");
    }
}

fn with_misrule(runs: u64, calls: u64) {
    let test = misrule::test_cluster(move |cluster: &mut Cluster<()>| {
        cluster.needs(Need::TurmoilSockets).latency(LATENCY..LATENCY).check(DeadlockFreedom);
        cluster.window(Duration::ZERO).linger(Duration::ZERO).settle(Duration::from_secs(3_600));
        cluster.role("server", 1, |_| server());
        cluster.clients("client", CLIENTS, move |node| async move {
            node.begin("calls");
            client(calls).await.map(|()| node.finish("calls"))
        });
    });
    test.seeds(runs).jobs(1).assert_holds();
}

fn main() {
    for (runs, calls) in [(500, 10), (40, 250)] {
        let mut best = [f64::INFINITY; 2];
        // They take turns, so that a busy spell of the machine slows both.
        for _ in 0..5 {
            for (best, run) in best.iter_mut().zip([plain, with_misrule]) {
                let start = Instant::now();
                run(runs, calls);
                *best = best.min(start.elapsed().as_secs_f64());
            }
        }
        let [plain, ours] = best;
        println!(
            "{runs} runs of {calls} calls a client: turmoil {plain:.3} s, misrule {ours:.3} s, {:.2} times",
            ours / plain
        );
    }
}
