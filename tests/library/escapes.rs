//! Node code that goes round its engine. None of it is a plain pass, and each is told the way round.

use std::cell::RefCell;

use misrule::check::DeadlockFreedom;
use misrule::{Cluster, Engine, Node, Test};

use crate::probe::*;

#[track_caller]
fn assert_says(test: Test, verdict: &str, key: &str, words: &str) {
    let summary = test.run().unwrap().json();
    assert_eq!(summary["verdict"], verdict, "{summary}");
    assert!(summary[key].to_string().contains(words), "{summary}");
}

#[test]
fn a_pause_of_a_node_with_a_tokio_task_proves_nothing() {
    let build = |cluster: &mut Cluster<_>| {
        cluster.linger(ms(0)).role("a", 1, async |node| {
            tokio::spawn(std::future::pending::<()>());
            node.sleep(ms(30)).await;
        });
    };
    for engine in [Engine::Turmoil, Engine::Live] {
        let test = probe(build, &["kind = 'pause', at = '20ms', for = '30ms'"]).engine(engine);
        assert_says(test, "unknown", "reasons", "a had a `tokio::spawn` task");
    }
    let skewed = probe(build, &["kind = 'clock', drift = '50%'"]).engine(Engine::Turmoil);
    assert_says(skewed, "holds", "warnings", "no clock fault reaches");
}

#[test]
fn a_client_that_never_returns_is_named_unless_a_property_judges_it() {
    async fn hang(node: Node<Message>) {
        let read = node.invoke("read", ());
        node.recv().await;
        read.ok(());
    }
    let unjudged = probe(|cluster| _ = cluster.clients("reader", 1, hang), &[]);
    assert_says(unjudged, "holds", "warnings", "`reader` had not returned");
    let judged =
        probe(|cluster| _ = cluster.check(DeadlockFreedom).clients("reader", 1, hang), &[]);
    let summary = judged.run().unwrap().json();
    assert_eq!(
        (&summary["verdict"], &summary["warnings"]),
        (&"violated".into(), &serde_json::json!([]))
    );
}

#[test]
fn clients_that_get_nothing_done_under_faults_are_pointed_out() {
    fn calls(cluster: &mut Cluster<Message>) {
        cluster.role("server", 1, async |node| {
            loop {
                let (client, message) = node.recv().await;
                node.send(client, message);
            }
        });
        cluster.clients("client", 1, async |node| {
            while !node.is_healed() {
                let call = node.invoke("read", ());
                node.send(node.role("server").at(0), Message::Other);
                if node.recv_timeout(ms(4)).await.is_some() {
                    call.ok(());
                }
            }
        });
    }
    assert_says(
        probe(calls, &["kind = 'drop'"]),
        "holds",
        "warnings",
        "only 0 of 24 client operations",
    );
    let summary = probe(calls, &["kind = 'drop', nth = 1"]).run().unwrap().json();
    assert_eq!(summary["availability"], serde_json::json!({"invoked": 48, "succeeded": 47}));
    assert_eq!(summary["warnings"], serde_json::json!([]));
}

#[test]
fn tokios_sockets_on_turmoil_are_refused_and_are_no_panic_of_the_users() {
    let build = |cluster: &mut Cluster<_>| {
        cluster.role("a", 1, async |_| _ = tokio::net::TcpListener::bind("127.0.0.1:0").await);
    };
    let error = probe(build, &[]).engine(Engine::Turmoil).run().unwrap_err().to_string();
    assert!(
        error.starts_with("a uses `tokio::net`") && error.contains("--engine linux"),
        "{error}"
    );
}

#[test]
fn a_tokio_task_can_spawn_on_its_node_and_its_panic_names_the_node() {
    thread_local!(static NODE: RefCell<Option<Node<Message>>> = const { RefCell::new(None) });
    let spawns = |cluster: &mut Cluster<_>| {
        cluster.linger(ms(0)).role("a", 1, async |node| {
            NODE.set(Some(node));
            tokio::spawn(async {
                let node = NODE.take().unwrap();
                node.clone().spawn(async move { node.log("spawned") });
            });
        });
    };
    let panics = |cluster: &mut Cluster<_>| {
        cluster.role("a", 2, async |node| {
            let position = node.position();
            tokio::spawn(async move { assert_eq!(position, 0) });
        });
    };
    for engine in [Engine::Turmoil, Engine::Live] {
        assert_eq!(log(probe(spawns, &[]).engine(engine)), "spawned");
        assert_says(probe(panics, &[]).engine(engine), "violated", "failures", "a-2 panicked");
    }
}

#[cfg(all(linux_engine, not(madsim)))]
mod on_the_real_machine {
    use std::net::UdpSocket;
    use std::path::{Path, PathBuf};

    use super::*;

    const CRASH: &str = "kind = 'crash', at = '20ms', for = '5ms'";

    fn file(name: &str) -> PathBuf {
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
    }

    #[test]
    fn state_in_a_real_file_voids_a_crash_and_a_mere_log_is_a_warning() {
        let keeps_state = |cluster: &mut Cluster<_>| {
            cluster.role("a", 1, async |_| {
                let _ = std::fs::read(file("state"));
                std::fs::write(file("state"), "x")
            });
        };
        assert_says(probe(keeps_state, &[CRASH]), "unknown", "reasons", "/state (`std::fs`");
        assert_says(probe(keeps_state, &["kind = 'pause'"]), "holds", "warnings", "[]");
        // As `tokio::fs` does, on another thread.
        let logs = |cluster: &mut Cluster<_>| {
            cluster.role("a", 1, async |_| {
                std::thread::spawn(|| std::fs::write(file("log"), "x")).join().unwrap()
            });
        };
        assert_says(probe(logs, &[CRASH]), "holds", "warnings", "writes to real files");
    }

    #[test]
    fn the_system_clock_under_a_clock_fault_is_named() {
        let build = |cluster: &mut Cluster<_>| {
            cluster.role("a", 1, async |node| {
                std::hint::black_box((node.now(), std::time::SystemTime::now()));
            });
        };
        let skew = "kind = 'clock', offset = '1s'";
        for engine in [Engine::Native, Engine::Turmoil] {
            assert_says(
                probe(build, &[skew]).engine(engine),
                "holds",
                "warnings",
                "reads `SystemTime`",
            );
            let honest =
                |cluster: &mut Cluster<_>| _ = cluster.role("a", 1, async |node| _ = node.now());
            assert_says(probe(honest, &[skew]).engine(engine), "holds", "warnings", "[]");
        }
    }

    #[test]
    fn real_sockets_void_a_partition_on_the_live_engine() {
        let build = |cluster: &mut Cluster<_>| {
            ticker(cluster.linger(ms(0)));
            cluster.role("c", 1, async |_| {
                let socket = UdpSocket::bind("127.0.0.1:0")?;
                socket.send_to(b"x", socket.local_addr()?).map(drop)
            });
        };
        let cut = "kind = 'partition', shape = [['a'], ['b', 'c']]";
        assert_says(
            probe(build, &[cut]).engine(Engine::Live),
            "unknown",
            "reasons",
            "real sockets",
        );
        let honest = probe(|cluster| ticker(cluster.linger(ms(0))), &["kind = 'partition'", CRASH]);
        let summary = honest.engine(Engine::Live).run().unwrap().json();
        assert!(summary["verdict"] == "holds" && summary["hazards"].is_null(), "{summary}");
    }
}
