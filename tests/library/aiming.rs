//! Faults hit what their script names, and nothing else.

use std::collections::BTreeSet;

use misrule::{Cluster, Link, Test};

use crate::probe::*;

/// At 10 ms each node tells every other its number, and logs `from>to` for what it hears.
fn gossip(cluster: &mut Cluster<Message>, nodes: usize) {
    cluster.role("n", nodes, |node| async move {
        node.sleep(ms(10)).await;
        node.broadcast(node.peers(), Message::Other);
        loop {
            let (from, _) = node.recv().await;
            node.log(format_args!("{}>{}", from.index() + 1, node.position() + 1));
        }
    });
}

/// The pairs that did not hear, in order.
fn unheard(test: &Test, nodes: usize, seed: u64) -> String {
    let log = log_of(test, seed);
    let pairs = (1..=nodes).flat_map(|from| (1..=nodes).map(move |to| (from, to)));
    let pairs = pairs.filter(|(from, to)| from != to).map(|(from, to)| format!("{from}>{to}"));
    pairs.filter(|pair| !log.contains(pair)).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_drop_or_a_cut_takes_exactly_the_links_that_it_names() {
    for (fault, lost) in [
        ("kind = 'drop', from = 'n-1'", "1>2 1>3"),
        ("kind = 'drop', to = 'n-1'", "2>1 3>1"),
        ("kind = 'drop', target = 'n-1'", "1>2 1>3 2>1 3>1"),
        ("kind = 'drop', target = ['n-1', 'n-2'], to = 'n-3'", "1>3 2>3"),
        ("kind = 'partition', from = 'n-1'", "1>2 1>3"),
        ("kind = 'partition', to = 'n-1'", "2>1 3>1"),
        ("kind = 'partition', shape = [['n-1']]", "1>2 1>3 2>1 3>1"),
        ("kind = 'partition', shape = [['n-1'], ['n-2']]", "1>2 2>1"),
        ("kind = 'partition', target = 'all'", "1>2 1>3 2>1 2>3 3>1 3>2"),
    ] {
        assert_eq!(unheard(&probe(|cluster| gossip(cluster, 3), &[fault]), 3, 0), lost, "{fault}");
    }
}

#[test]
fn a_drawn_partition_takes_each_of_its_forms() {
    let forms = |fault| {
        let test = probe(|cluster| gossip(cluster, 3), &[fault]);
        (0..40).map(|seed| unheard(&test, 3, seed)).collect::<BTreeSet<_>>()
    };
    let one_way = forms("kind = 'partition', shape = 'one-way', target = 'n-1'");
    assert_eq!(one_way, ["1>2 1>3", "2>1 3>1"].map(String::from).into());
    assert_eq!(forms("kind = 'partition', shape = 'isolate'").len(), 3);
    let bridges = forms("kind = 'partition', shape = 'bridge'");
    assert_eq!(bridges, ["1>2 2>1", "1>3 3>1", "2>3 3>2"].map(String::from).into());
}

#[test]
fn a_trigger_with_a_rate_strikes_at_that_share_of_its_steps() {
    let pause =
        "kind = 'pause', target = 'b', on = { receive = 'Tick' }, rate = '30%', for = '1ms'";
    let (injected, _) = counts(&probe(ticker, &[pause]).seeds(100), "pause");
    assert!((240..360).contains(&injected), "{injected} of 1000");
}

#[test]
fn a_trigger_waits_for_its_own_kind_of_step() {
    let crash = "kind = 'crash', target = 'b', on = { send = 'Tick' }, for = '5ms'";
    assert_eq!(counts(&probe(ticker, &[crash]), "crash"), (0, 0));
}

#[test]
fn a_node_stays_down_until_the_last_of_its_crashes_ends() {
    let crashes = [
        "kind = 'crash', target = 'b', at = '15ms', for = '20ms'",
        "kind = 'crash', target = 'b', at = '25ms', for = '30ms'",
    ];
    assert_eq!(log(probe(ticker, &crashes)), "0 1 6 7 8 9");
}

#[test]
fn healing_waits_for_a_late_message_and_for_a_fault_that_outlasts_the_window() {
    let unhurried = |cluster: &mut Cluster<Message>| ticker(cluster.linger(ms(1)));
    let late = "kind = 'delay', nth = 10, by = '500ms'";
    assert!(timed_log(&probe(unhurried, &[late]).history(0).unwrap()).ends_with("9@591"));
    let long = "kind = 'pause', target = 'b', at = '85ms', for = '300ms'";
    assert!(timed_log(&probe(unhurried, &[long]).history(0).unwrap()).ends_with("9@385"));
}

#[test]
fn a_crash_of_either_end_breaks_a_connection() {
    let connected = |cluster: &mut Cluster<Message>| ticker(cluster.links(Link::Connection));
    let crash = |end| format!("kind = 'crash', target = '{end}', at = '25ms', for = '20ms'");
    assert_eq!(
        timed_log(&probe(connected, &[&crash("a")]).history(0).unwrap()),
        "0@1 1@11 2@21 reconnected@47"
    );
    assert_eq!(log(probe(connected, &[&crash("b")])), "0 1 2 reconnected 5 6 7 8 9");
}

#[test]
fn a_reset_loses_what_the_connection_had_in_flight() {
    let connected = |cluster: &mut Cluster<Message>| ticker(cluster.links(Link::Connection));
    let faults = ["kind = 'delay', nth = 8, by = '15ms'", "kind = 'drop', nth = 9"];
    assert_eq!(log(probe(connected, &faults)), "0 1 2 3 4 5 6 reconnected 9");
}
