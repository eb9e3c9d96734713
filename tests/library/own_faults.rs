//! Faults that a workload carries out itself.

use misrule::{Cluster, Node, Script};

use crate::probe::*;

async fn obedient(node: Node<Message>) {
    loop {
        let fault = node.fault("freeze").await;
        node.log("frozen");
        fault.ended().await;
        node.log("thawed");
    }
}

fn build(cluster: &mut Cluster<Message>) {
    cluster.fault("freeze").fault("wipe").role("m", 2, obedient);
}

#[test]
fn an_order_comes_and_ends_on_time_and_is_counted_by_name() {
    let test = probe(
        build,
        &[
            r#"kind = "own", name = "Freeze", target = "m-2", at = "10ms", for = "5ms""#,
            r#"kind = "own", name = "wipe", at = "10ms""#,
        ],
    );
    assert_eq!(timed_log(&test.history(0).unwrap()), "frozen@10 thawed@15");
    assert_eq!((counts(&test, "freeze"), counts(&test, "wipe")), ((1, 1), (1, 0)));
}

#[test]
fn an_order_waits_for_a_node_that_is_down() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.fault("wipe").role("m", 1, |node| async move {
            node.log(node.take_fault("wipe").is_some());
        });
    };
    let crash = r#"kind = "crash", at = "5ms", for = "10ms""#;
    assert_eq!(
        log(probe(build, &[crash, r#"kind = "own", name = "wipe", at = "9ms""#])),
        "false true"
    );
}

#[test]
fn they_are_shrunk_and_replayed_like_any_other() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.fault("resize").always("odd").role("m", 3, |node| async move {
            loop {
                let size = node.fault("resize").await.choose("size", 10);
                node.always("odd", size != 4, || "four".to_owned());
            }
        });
    };
    let test = || probe(build, &[r#"kind = "own", name = "resize", every = "1ms..2ms""#]);
    let out = tempfile::tempdir().unwrap();
    let failure = &test().out(out.path()).run().unwrap().json()["failures"][0];
    assert_eq!((&failure["faults"], &failure["minimal"]), (&1.into(), &true.into()), "{failure}");
    unscripted(build).replay(out.path().join("failures")).assert_violates("odd");
}

#[test]
fn an_unknown_one_is_refused_with_the_choices() {
    let error = probe(build, &[r#"kind = "own", name = "wip""#]).run().err().unwrap().to_string();
    assert!(error.ends_with("did you mean `wipe`? The choices are: freeze, wipe"), "{error}");
    for (fault, cause) in [
        (r#"kind = "own""#, "needs the `name`"),
        (r#"kind = "crash", name = "wipe""#, "`name` has no meaning"),
    ] {
        let error = Script::parse("s", &format!("fault = [{{ {fault} }}]")).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_swarm_orders_them_just_before_messages_arrive() {
    fn build(cluster: &mut Cluster<Message>) {
        cluster.latency(ms(1)..ms(5)).fault("compact").always("no-race");
        cluster.clients("a", 1, async |node| {
            while !node.is_healed() {
                node.broadcast(node.role("b"), Message::Other);
                node.sleep(ms(10)).await;
            }
        });
        cluster.role("b", 1, async |node| {
            let compactor = node.clone();
            let last_order = std::rc::Rc::new(std::cell::Cell::new(-100));
            let ordered = last_order.clone();
            node.spawn(async move {
                loop {
                    compactor.fault("compact").await;
                    ordered.set(compactor.true_time().as_nanos());
                }
            });
            loop {
                node.recv().await;
                let gap = node.true_time().as_nanos() - last_order.get();
                node.always("no-race", gap > 10, String::new);
            }
        });
    }
    let test = || probe(build, &["kind = 'own', name = 'compact', every = '20%..40%'"]).seeds(40);
    test().assert_holds();
    let swarm = test().strategy(misrule::Strategy::Swarm).run().unwrap().json();
    let failure = &swarm["failures"][0];
    assert_eq!((&failure["faults"], &failure["minimal"]), (&1.into(), &true.into()), "{swarm}");
}
