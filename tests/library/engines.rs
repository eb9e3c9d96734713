//! What every engine must do alike, and what the live engine does for real.

use std::sync::atomic::{AtomicBool, Ordering};

use misrule::history::EventKind;
use misrule::{Cluster, Engine, Node, Result, Test};
use serde::{Deserialize, Serialize};

use crate::probe::*;

const ENGINES: &[Engine] = &[
    Engine::Native,
    Engine::Turmoil,
    #[cfg(madsim)]
    Engine::Madsim,
    Engine::Live,
];

fn on(engine: Engine, build: fn(&mut Cluster<Message>), faults: &[&str]) -> Test {
    let faults: Vec<_> = faults.iter().map(|fault| format!("{{ {fault} }}")).collect();
    with_script(build, &format!("settle = '200ms'\nfault = [{}]", faults.join(", "))).engine(engine)
}

#[track_caller]
fn assert_panics(test: Test) {
    let summary = test.run().unwrap().json();
    let failure = &summary["failures"][0];
    assert_eq!(failure["property"], "no-panic", "{summary}");
    assert!(failure["explanation"].as_str().unwrap().contains("engines.rs"), "{failure}");
}

#[test]
fn faults_take_effect_on_every_engine() {
    for &engine in ENGINES {
        let log = |fault| log(on(engine, ticker, &[fault]));
        assert_eq!(log("kind = 'drop', nth = 2"), "0 2 3 4 5 6 7 8 9", "{engine}");
        let cut = "kind = 'partition', shape = [['a'], ['b']], at = '15ms', for = '60ms'";
        assert_eq!(log(cut), "0 1 8 9", "{engine}");
        let crash = "kind = 'crash', target = 'b', at = '25ms', for = '50ms'";
        assert_eq!(log(crash), "0 1 2 8 9", "{engine}");
        let fast = "kind = 'clock', target = 'a', drift = '100%'";
        let timed = timed_log(&on(engine, ticker, &[fast]).history(0).unwrap());
        assert!(timed.ends_with("9@46"), "{engine}: {timed}");
    }
}

#[test]
fn a_crash_keeps_only_synced_records_on_every_engine() {
    async fn write(node: Node<Message>) -> Result {
        for record in node.disk().records::<u64>()? {
            node.log(record);
        }
        node.disk().append_synced(node.now().as_nanos() as u64 / 1_000_000).await?;
        Ok(node.disk().append(999_u64)?)
    }
    for &engine in ENGINES {
        let crash = |at| format!("kind = 'crash', unsynced = 'lose', at = '{at}ms', for = '10ms'");
        let test = on(engine, |cluster| _ = cluster.role("a", 1, write), &[&crash(10), &crash(40)]);
        assert_eq!(log(test), "0 0 20", "{engine}");
    }
}

#[test]
fn crashes_that_are_about_files_are_refused_where_there_are_none() {
    for &engine in ENGINES {
        for mode in ["keep-names", "ext4"] {
            let test = on(engine, ticker, &[&format!("kind = 'crash', unsynced = '{mode}'")]);
            let refusal = test.run().unwrap_err().to_string();
            assert!(
                refusal.contains(&format!("`{mode}`")) && refusal.contains(&engine.to_string()),
                "{refusal}"
            );
        }
    }
}

#[test]
fn a_panic_in_a_spawned_task_fails_the_run_on_every_engine() {
    async fn trip() {
        panic!("tripped");
    }
    for &engine in ENGINES {
        let own =
            |cluster: &mut Cluster<_>| _ = cluster.role("a", 1, async |node| node.spawn(trip()));
        assert_panics(on(engine, own, &[]));
    }
    for engine in [Engine::Turmoil, Engine::Live] {
        let tokio = |cluster: &mut Cluster<_>| {
            _ = cluster.role("a", 1, async |_| drop(tokio::spawn(trip())))
        };
        assert_panics(on(engine, tokio, &[]));
    }
    #[cfg(madsim)]
    assert_panics(on(
        Engine::Madsim,
        |cluster| _ = cluster.role("a", 1, async |_| drop(madsim::task::spawn(trip()))),
        &[],
    ));
}

#[test]
fn a_spin_in_a_tokio_task_is_reported() {
    static IS_RELEASED: AtomicBool = AtomicBool::new(false);
    async fn spin() {
        while !IS_RELEASED.load(Ordering::Relaxed) {
            std::thread::yield_now();
        }
    }
    let build =
        |cluster: &mut Cluster<_>| _ = cluster.role("a", 1, async |_| drop(tokio::spawn(spin())));
    let outcome = on(Engine::Turmoil, build, &[]).watchdog(ms(300)).run().unwrap();
    IS_RELEASED.store(true, Ordering::Relaxed);
    assert!(outcome.to_string().contains("a spawned task ran for 300 ms"), "{outcome}");
}

#[test]
fn another_engines_runtime_is_refused_with_advice() {
    let builds: [fn(&mut Cluster<Message>); 4] = [
        |cluster| _ = cluster.role("a", 1, async |_| tokio::time::sleep(ms(1)).await),
        |cluster| _ = cluster.role("a", 1, async |_| drop(tokio::spawn(async {}))),
        |cluster| _ = cluster.role("a", 1, async |_| drop(tokio::task::spawn_local(async {}))),
        |cluster| _ = cluster.role("a", 1, async |_| _ = turmoil::lookup("a")),
    ];
    for build in builds {
        let error = probe(build, &[]).run().unwrap_err();
        assert_eq!(error.exit_code(), 254);
        assert!(error.to_string().contains("use `--engine turmoil`"), "{error}");
        assert!(on(Engine::Turmoil, build, &[]).run().unwrap().holds());
    }
}

#[test]
fn tracing_events_get_their_node_and_simulated_time() {
    async fn speak(node: Node<Message>) {
        node.sleep(ms(7)).await;
        tracing::info!(term = 3, "elected");
    }
    let said = |test: Test| {
        let history = test.history(0).unwrap();
        let lines = history.by_nodes().filter(|(.., kind)| matches!(kind, EventKind::Log(_)));
        let speakers: Vec<_> = lines.map(|(event, ..)| history.who(event)).collect();
        format!("{}: {}", speakers.join(" "), timed_log(&history))
    };
    for &engine in ENGINES {
        let test = on(engine, |cluster| _ = cluster.role("a", 1, speak), &[]);
        assert_eq!(said(test), "a: INFO library::engines: elected term=3@7", "{engine}");
    }
    for engine in [Engine::Turmoil, Engine::Live] {
        let build = |cluster: &mut Cluster<_>| {
            cluster.role("a", 1, async |_| ());
            cluster.role("b", 1, async |_| drop(tokio::spawn(async { tracing::warn!("apart") })));
        };
        assert_eq!(said(on(engine, build, &[])), "b: WARN library::engines: apart@0", "{engine}");
    }
}

#[test]
fn only_the_live_engine_encodes_messages_and_records() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Lossy(u8, #[serde(skip)] u8);
    async fn echo(node: Node<Lossy>) -> Result {
        node.disk().append(Lossy(1, 1))?;
        node.broadcast(node.peers(), Lossy(2, 2));
        let (stored, received) = (node.disk().records::<Lossy>()?, node.recv().await.1);
        node.log(stored[0].1 + received.1);
        Ok(())
    }
    for (engine, sums) in [(Engine::Native, "3 3"), (Engine::Live, "0 0")] {
        let test = misrule::test_cluster(|cluster| {
            _ = cluster.window(ms(20)).linger(ms(0)).role("a", 2, echo)
        });
        assert_eq!(log(test.engine(engine)), sums);
    }
}

#[test]
fn a_live_run_takes_real_time_and_a_crash_ends_tokio_tasks() {
    let build = |cluster: &mut Cluster<_>| {
        cluster.role("a", 1, async |node| {
            if !node.has_restarted() {
                tokio::spawn(async {
                    tokio::time::sleep(ms(60)).await;
                    tracing::info!("survived");
                });
            }
        });
    };
    let start = std::time::Instant::now();
    assert_eq!(log(on(Engine::Live, build, &[])), "INFO library::engines: survived");
    assert!(start.elapsed() >= ms(100));
    assert_eq!(log(on(Engine::Live, build, &["kind = 'crash', at = '1us', for = '1ms'"])), "");
}

#[test]
fn the_linux_engine_is_refused_without_its_macro_or_its_platform() {
    let test = misrule::test_cluster(|cluster: &mut misrule::Cluster<()>| {
        _ = cluster.process("node", 1, || ())
    });
    let refusal = test.run().unwrap_err().to_string();
    let cause = if cfg!(linux_engine) { "misrule::intercept!();" } else { "needs Linux on x86-64" };
    assert!(refusal.contains(cause), "{refusal}");
}
