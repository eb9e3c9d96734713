//! Node code that panics, floods, spins, stalls or proves nothing. None of it may pass.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use misrule::check::{Atomicity, DeadlockFreedom};
use misrule::{Cluster, Engine};
use serde_json::Value;

use crate::probe::*;

fn on_both_engines(build: fn(&mut Cluster<Message>)) -> [Value; 2] {
    [Engine::Native, Engine::Turmoil]
        .map(|engine| probe(build, &[]).engine(engine).run().unwrap().json())
}

#[track_caller]
fn assert_breaks(summary: &Value, property: &str, words: &str) {
    let failure = &summary["failures"][0];
    assert_eq!(
        (&summary["verdict"], &failure["property"]),
        (&"violated".into(), &property.into()),
        "{summary}"
    );
    assert!(failure["explanation"].as_str().unwrap().contains(words), "{failure}");
}

#[test]
fn a_panic_in_a_spawned_task_fails_the_run_with_its_place() {
    let summaries = on_both_engines(|cluster| {
        cluster.role("a", 1, |node| async move { node.spawn(async { assert_eq!(1 + 1, 3) }) });
    });
    for summary in &summaries {
        assert_breaks(summary, "no-panic", "a panicked at tests/library/misbehaviour.rs:")
    }
}

#[test]
fn an_error_or_an_undeclared_assertion_fails_the_run() {
    let [error, _] =
        on_both_engines(|cluster| _ = cluster.role("a", 1, |_| async { Err("no quorum") }));
    assert_breaks(&error, "no-panic", "no quorum");
    let [undeclared, _] = on_both_engines(|cluster| {
        cluster.role("a", 1, |node| async move { node.always("safe", false, String::new) });
    });
    assert_breaks(&undeclared, "no-panic", "cluster.always(\"safe\")");
}

#[test]
fn a_flood_of_messages_or_timers_hits_the_event_limit() {
    let sends = on_both_engines(|cluster| {
        cluster.event_limit(500).role("a", 2, |node| async move {
            for tick in 0..u64::MAX {
                node.broadcast(node.peers(), Message::Tick(tick));
            }
        });
    });
    let timers = on_both_engines(|cluster| {
        cluster.event_limit(500).role("a", 1, |node| async move {
            while node.monotonic() < misrule::Time::NEVER {
                node.sleep(ms(0)).await;
            }
        });
    });
    for summary in sends.iter().chain(&timers) {
        assert_eq!(summary["verdict"], "unknown");
        assert!(
            summary["reasons"][0].as_str().unwrap().contains("event limit of 500"),
            "{summary}"
        );
    }
}

#[test]
fn a_spin_is_reported_with_its_node_and_seed() {
    static IS_RELEASED: AtomicBool = AtomicBool::new(false);
    fn spinner(cluster: &mut Cluster<Message>) {
        cluster.role("a", 2, |node| async move {
            while node.position() == 1 && !IS_RELEASED.load(Ordering::Relaxed) {
                std::thread::yield_now();
            }
        });
    }
    let summary = probe(spinner, &[]).seeds(100).watchdog(ms(300)).run().unwrap().json();
    IS_RELEASED.store(true, Ordering::Relaxed);
    assert_breaks(
        &summary,
        "deadlock-freedom",
        "a-2 ran for 300 ms of real time without awaiting, in seed 0",
    );
}

#[test]
fn work_that_never_ends_is_a_stall_or_a_livelock() {
    let stalls = on_both_engines(|cluster| {
        cluster
            .check(DeadlockFreedom)
            .settle(ms(200))
            .role("a", 1, |node| async move { node.begin("x") });
    });
    for summary in &stalls {
        assert_eq!(summary["failures"][0]["kind"], "stall");
    }
    let livelocks = on_both_engines(|cluster| {
        cluster.check(DeadlockFreedom).settle(ms(200)).role("a", 1, |node| async move {
            node.begin("x");
            while node.recv_timeout(ms(10)).await.is_none() {}
        });
    });
    for summary in &livelocks {
        assert_eq!(summary["failures"][0]["kind"], "livelock");
    }
}

#[test]
fn assertions_are_judged_and_an_unreached_sometimes_is_a_warning() {
    let [summary, _] = on_both_engines(|cluster| {
        cluster.always("small").eventually("even").sometimes("huge").sometimes("odd");
        cluster.role("a", 1, |node| async move {
            for count in 0..4 {
                node.always("small", count < 3, || format!("it is {count}"));
                node.eventually("even", count % 2 == 0);
                node.sometimes("huge", count > 100);
                node.sometimes("odd", count % 2 == 1);
            }
        });
    });
    assert_breaks(&summary, "even", "false at a");
    assert!(summary["failures"][1]["explanation"].as_str().unwrap().ends_with("it is 3"));
    assert_eq!(summary["warnings"], serde_json::json!(["no run reached `huge`"]));
}

#[test]
fn a_checker_with_nothing_to_examine_is_no_pass() {
    let [summary, _] = on_both_engines(|cluster| ticker(cluster.check(Atomicity)));
    assert_eq!(summary["verdict"], "unknown");
    assert_eq!(summary["reasons"][0], "no run gave atomicity anything to examine");
}

#[test]
fn a_failure_that_does_not_repeat_is_reported_and_breaks_determinism_too() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    fn leaky(cluster: &mut Cluster<Message>) {
        cluster.always("first").role("a", 1, |node| async move {
            node.always("first", RUNS.fetch_add(1, Ordering::Relaxed) > 0, String::new);
        });
    }
    let summary = probe(leaky, &[]).run().unwrap().json();
    assert_breaks(&summary, "determinism", "seed 0");
    let failure = &summary["failures"][1];
    assert_eq!((&failure["property"], &failure["seed"]), (&"first".into(), &0.into()));
    assert!(failure["explanation"].as_str().unwrap().starts_with("`first` was false at a"));
    let replay = misrule::test_cluster(leaky).replay(failure["file"].as_str().unwrap());
    assert_eq!(
        replay.out(tempfile::tempdir().unwrap().path()).run().unwrap().json()["verdict"],
        "unknown"
    );
}
