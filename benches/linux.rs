//! The same TCP echo on plain turmoil and on the linux engine, which also records and checks it.

#[path = "common/cpu.rs"]
mod cpu;

use std::time::Duration;

use misrule::check::DeadlockFreedom;
use misrule::{Cluster, Engine};

misrule::intercept!();

const LATENCY: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
struct Load {
    runs: u64,
    clients: usize,
    calls: u64,
    rest: Duration,
}

macro_rules! echo {
    ($module:ident, $net:ident) => {
        mod $module {
            use tokio::io::{AsyncReadExt, AsyncWriteExt};
            use $net::net::{TcpListener, TcpStream};

            pub async fn server() -> turmoil::Result {
                let listener = TcpListener::bind((std::net::Ipv4Addr::UNSPECIFIED, 7)).await?;
                loop {
                    let (mut stream, _) = listener.accept().await?;
                    tokio::spawn(async move {
                        let mut bytes = [0; 64];
                        while let Ok(count @ 1..) = stream.read(&mut bytes).await {
                            stream.write_all(&bytes[..count]).await.expect("the client is there");
                        }
                    });
                }
            }

            pub async fn client(load: super::Load) -> turmoil::Result {
                let (mut stream, mut bytes) = (TcpStream::connect("server:7").await?, [0; 64]);
                for call in 0..load.calls {
                    stream.write_u64(call).await?;
                    let count = stream.read(&mut bytes).await?;
                    assert_eq!(bytes[..count], call.to_be_bytes());
                    if !load.rest.is_zero() {
                        tokio::time::sleep(load.rest).await;
                    }
                }
                Ok(())
            }
        }
    };
}
echo!(on_turmoil, turmoil);
echo!(on_tokio, tokio);

fn plain(load: Load) {
    // misrule makes some runs twice, to see that they repeat.
    for seed in 0..load.runs + 1 + (load.runs + 20) / 40 {
        let mut builder = turmoil::Builder::new();
        builder.rng_seed(seed).min_message_latency(LATENCY).max_message_latency(LATENCY);
        let mut sim = builder.simulation_duration(Duration::MAX).build();
        sim.host("server", on_turmoil::server);
        for index in 0..load.clients {
            sim.client(format!("client-{index}"), on_turmoil::client(load));
        }
        sim.run().expect("no host fails");
    }
}

fn ours(load: Load) {
    let test = misrule::test_cluster(move |cluster: &mut Cluster<()>| {
        cluster.latency(LATENCY..LATENCY).check(DeadlockFreedom);
        cluster.window(Duration::ZERO).linger(Duration::ZERO).settle(Duration::from_secs(3_600));
        cluster.role("server", 1, |_| on_tokio::server());
        cluster.clients("client", load.clients, move |node| async move {
            node.begin("calls");
            on_tokio::client(load).await.map(|()| node.finish("calls"))
        });
    });
    test.engine(Engine::Linux).seeds(load.runs).jobs(1).assert_holds();
}

/// The least processor time of each, in seconds. They take turns, so that a busy spell slows both.
fn race(rivals: [&dyn Fn(); 2]) -> [f64; 2] {
    let mut best = [f64::INFINITY; 2];
    for _ in 0..3 {
        for (best, run) in best.iter_mut().zip(rivals) {
            let start = cpu::seconds();
            run();
            *best = best.min(cpu::seconds() - start);
        }
    }
    best
}

fn main() {
    let busy = Load { runs: 1, clients: 4, calls: 20_000, rest: Duration::ZERO };
    let idle = Load { calls: 2_000, rest: Duration::from_millis(100), ..busy };
    let short = Load { runs: 300, calls: 30, ..busy };
    for (name, load) in
        [("Busy nodes", busy), ("Mostly idle nodes", idle), ("Runs of 240 messages", short)]
    {
        let [plain, ours] = race([&|| plain(load), &|| ours(load)]);
        println!(
            "{name}: turmoil {plain:.3} s, linux {ours:.3} s, {:.2} times as fast",
            plain / ours
        );
    }
    let crowd = Load { clients: 99, calls: busy.calls * 4 / 99, ..busy };
    let [few, many] = race([&|| ours(busy), &|| ours(crowd)]);
    println!("A message among 100 nodes costs {:.2} times what it does among 5", many / few);
}
