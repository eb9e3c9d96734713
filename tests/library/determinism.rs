//! Node code that takes something from outside the simulator.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::UNIX_EPOCH;

use misrule::{Cluster, Node};

use crate::probe::*;

fn ticks(cluster: &mut Cluster<Message>, values: fn() -> Vec<u64>) {
    cluster.role("a", 1, move |node| async move {
        for tick in values() {
            node.send(node.id(), Message::Tick(tick));
        }
    });
}

#[track_caller]
fn assert_blames(build: fn(&mut Cluster<Message>), cause: &str) {
    let summary = probe(build, &[]).verify_determinism().run().unwrap().json();
    let failure = &summary["failures"][0];
    assert_eq!(failure["property"], "determinism", "{summary}");
    let explanation = failure["explanation"].as_str().unwrap();
    assert_eq!(explanation.matches("`a sends ").count(), 2, "{explanation}");
    assert!(explanation.split_once("likely cause").unwrap().1.contains(cause), "{explanation}");
}

fn random_tick(cluster: &mut Cluster<Message>) {
    ticks(cluster, || vec![rand::random()]);
}

#[test]
fn hash_order_is_blamed() {
    assert_blames(
        |it| ticks(it, || HashSet::<u64>::from_iter(0..30).into_iter().collect()),
        "is the order of a `HashMap`",
    );
}

#[test]
fn the_system_clock_is_blamed() {
    assert_blames(
        |it| ticks(it, || vec![UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64]),
        "is the system clock",
    );
}

#[test]
fn a_thread_rng_is_blamed() {
    assert_blames(random_tick, "is a thread RNG");
}

#[test]
fn a_static_counter_is_blamed() {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    assert_blames(
        |it| ticks(it, || vec![NEXT.fetch_add(1, Ordering::Relaxed)]),
        "is a static counter",
    );
}

fn unbiased(cluster: &mut Cluster<Message>) {
    cluster.role("a", 1, |node: Node<Message>| async move {
        for tick in 0..40 {
            tokio::select! {
                () = async {} => node.send(node.id(), Message::Tick(tick)),
                () = async {} => node.send(node.id(), Message::Other),
            }
        }
    });
}

#[test]
fn an_unbiased_select_is_blamed() {
    assert_blames(unbiased, "`select!` without `biased;`");
}

#[test]
fn turmoil_seeds_select_only_under_tokio_unstable() {
    let test = probe(unbiased, &[]).engine(misrule::Engine::Turmoil).verify_determinism();
    assert_eq!(test.run().unwrap().holds(), cfg!(tokio_unstable));
}

#[test]
fn a_plain_sweep_reruns_the_same_sample_on_any_number_of_threads() {
    for jobs in [1, 3] {
        let summary = probe(random_tick, &[]).seeds(200).jobs(jobs).run().unwrap().json();
        let failure = &summary["failures"][0];
        assert_eq!((&failure["seed"], &failure["runs"]), (&0.into(), &6.into()), "{summary}");
    }
}

#[test]
fn a_saved_leak_is_found_again_by_replay() {
    let summary = probe(random_tick, &[]).verify_determinism().run().unwrap().json();
    let file = summary["failures"][0]["file"].as_str().unwrap();
    let out = tempfile::tempdir().unwrap();
    misrule::test_cluster(random_tick).replay(file).out(out.path()).assert_violates("determinism");
}

#[test]
fn however_few_the_seeds_one_is_run_twice() {
    assert_eq!(
        probe(random_tick, &[]).run().unwrap().json()["failures"][0]["property"],
        "determinism"
    );
    let summary = probe(ticker, &[]).seeds(3).run().unwrap().json();
    assert_eq!(summary["properties"][1]["examined"], 1, "{summary}");
}
