//! Links, partitions, and faults on single messages.

use misrule::{Cluster, Engine, Link};

use crate::probe::*;

#[test]
fn a_drop_takes_the_nth_match_on_every_engine() {
    for engine in [Engine::Native, Engine::Turmoil] {
        let test = probe(ticker, &["kind = 'drop', message = 'Tick', nth = 3"]).engine(engine);
        assert_eq!(counts(&test, "drop"), (1, 1));
        assert_eq!(log(test), "0 1 3 4 5 6 7 8 9");
    }
}

#[test]
fn a_message_fault_lasts_only_as_long_as_it_says() {
    assert_eq!(
        log(probe(ticker, &["kind = 'drop', from = 'a', at = '15ms', for = '30%'"])),
        "0 1 5 6 7 8 9"
    );
    assert_eq!(
        log(probe(ticker, &["kind = 'drop', target = 'b', on = { receive = 'Tick', nth = 2 }"])),
        "0 1"
    );
}

#[test]
fn a_rate_drops_that_share() {
    let (dropped, _) = counts(&probe(ticker, &["kind = 'drop', rate = '25%'"]).seeds(400), "drop");
    assert!((900..1_100).contains(&dropped), "{dropped} of 4000");
}

#[test]
fn max_faults_caps_a_script() {
    assert_eq!(log(with_script(ticker, "max_faults = 8\nfault = [{ kind = 'drop' }]")), "8 9");
}

#[test]
fn a_delay_reorders_datagrams_but_holds_up_a_fifo_link() {
    let delay = ["kind = 'delay', nth = 1, by = '25ms'"];
    let start = |test: misrule::Test| timed_log(&test.history(0).unwrap())[..19].to_owned();
    assert_eq!(start(probe(ticker, &delay)), "1@11 2@21 0@26 3@31");
    assert_eq!(
        start(probe(|cluster| ticker(cluster.links(Link::Fifo)), &delay)),
        "0@26 1@26 2@26 3@31"
    );
}

#[test]
fn a_duplicate_arrives_twice_unless_on_a_connection() {
    let duplicate = ["kind = 'duplicate', nth = 2, by = '15ms'"];
    assert_eq!(log(probe(ticker, &duplicate)), "0 1 2 1 3 4 5 6 7 8 9");
    assert_eq!(
        counts(&probe(|cluster| ticker(cluster.links(Link::Connection)), &duplicate), "duplicate"),
        (0, 0)
    );
}

#[test]
fn a_loss_resets_a_connection_and_the_peer_is_told() {
    let connected = |cluster: &mut Cluster<Message>| ticker(cluster.links(Link::Connection));
    assert_eq!(log(probe(connected, &["kind = 'drop', nth = 9"])), "0 1 2 3 4 5 6 7 reconnected 9");
    let cut = "kind = 'partition', at = '15ms', for = '50ms'";
    assert_eq!(log(probe(connected, &[cut])), "0 1 reconnected 7 8 9");
}

#[test]
fn overlapping_partitions_end_one_at_a_time() {
    let cuts = [
        "kind = 'partition', shape = [['a'], ['b']], at = '15ms', for = '20ms'",
        "kind = 'partition', target = 'b', at = '25ms', for = '30ms'",
    ];
    assert_eq!(counts(&probe(ticker, &cuts), "partition"), (2, 2));
    assert_eq!(log(probe(ticker, &cuts)), "0 1 6 7 8 9");
}

#[test]
fn a_one_way_cut_spares_the_other_direction() {
    assert_eq!(log(probe(ticker, &["kind = 'partition', from = 'a', to = 'b', at = '5ms'"])), "0");
    let backwards = probe(ticker, &["kind = 'partition', from = 'b', to = 'a'"]);
    assert_eq!(counts(&backwards, "partition"), (1, 0));
    assert_eq!(
        backwards.run().unwrap().json()["verdict"],
        "unknown",
        "a script that did nothing passed"
    );
}

#[test]
fn a_partition_loses_what_is_in_flight() {
    assert_eq!(
        log(probe(ticker, &["kind = 'partition', at = '0.5ms', for = '1ms'"])),
        "1 2 3 4 5 6 7 8 9"
    );
}

#[test]
fn healing_spares_only_faults_marked_forever() {
    fn late(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            node.healed().await;
            node.send(node.role("b").at(0), Message::Other);
        });
        cluster.role("b", 1, log_messages);
    }
    for kind in ["drop", "partition"] {
        assert_eq!(log(probe(late, &[&format!("kind = '{kind}'")])), "other");
        assert_eq!(log(probe(late, &[&format!("kind = '{kind}', for = 'forever'")])), "");
    }
}

#[test]
fn one_drop_leaves_every_other_latency_as_it_was() {
    let jittery = |cluster: &mut Cluster<Message>| ticker(cluster.latency(ms(1)..ms(9)));
    let arrivals = |faults| timed_log(&probe(jittery, faults).history(7).unwrap());
    assert_eq!(arrivals(&[]).split_once(' ').unwrap().1, arrivals(&["kind = 'drop', nth = 1"]));
}
