//! The `lie` fault, signatures, and measurements.

use misrule::history::EventKind;
use misrule::{Cluster, Measure, Signature, Test};

use crate::probe::{Message, counts, ms, probe, ticker};

/// What the nodes log, without the simulator's own lines about lies.
fn log_of(test: &Test, seed: u64) -> String {
    let lines = test.history(seed).unwrap().events.into_iter().filter_map(|it| match it.kind {
        EventKind::Log(line) if !line.starts_with("it says") => Some(line),
        _ => None,
    });
    lines.collect::<Vec<_>>().join(" ")
}

fn log(test: Test) -> String {
    log_of(&test, 0)
}

fn lying_ticker(cluster: &mut Cluster<Message>) {
    ticker(cluster);
    cluster.lie("77", |message, _| *message = Message::Tick(77));
    cluster.lie("other", |message, _| *message = Message::Other);
}

#[test]
fn a_liar_alters_or_withholds_only_what_it_sends() {
    let lie = |keys: &str| probe(lying_ticker, &[&format!("kind = 'lie', {keys}")]);
    assert_eq!(log(lie("target = 'a', nth = 2, say = 77")), "0 77 2 3 4 5 6 7 8 9");
    assert_eq!(log(lie("from = 'a', at = '25ms', strategy = 'silent'")), "0 1 2");
    assert_eq!(counts(&lie("target = 'a', say = 'other'"), "lie"), (10, 10));
    assert_eq!(counts(&lie("target = 'b'"), "lie"), (0, 0));
    for (strategy, is_steady) in [("constant", true), ("per-recipient", true), ("random", false)] {
        let test = lie(&format!("target = 'a', say = [77, 'other'], strategy = '{strategy}'"));
        let logs: Vec<_> = (0..20).map(|seed| log_of(&test, seed)).collect();
        assert_eq!(logs.iter().all(|it| !it.contains("77") || !it.contains("other")), is_steady);
        assert!(logs.iter().any(|it| *it != logs[0]));
    }
}

#[test]
fn a_liar_can_sign_for_itself_and_not_for_an_honest_node() {
    fn build(cluster: &mut Cluster<Message>) {
        ticker(cluster);
        cluster.lie("forge", |message, liar| {
            let can_sign = |node| liar.sign_as(node, &7).is_some();
            *message = Message::Tick(
                10 * u64::from(can_sign(liar.id())) + u64::from(can_sign(liar.addressee())),
            );
        });
        cluster.role("c", 1, |node| async move {
            let (signature, other): (Signature, _) = (node.sign(&7), node.role("a").at(0));
            let checks = [(node.id(), 7), (node.id(), 8), (other, 7)];
            for (signer, data) in &checks {
                node.log(node.verify(*signer, data, signature));
            }
        });
    }
    let test = probe(build, &["kind = 'lie', from = 'a', nth = 1, say = 'forge'"]);
    assert!(log(test).starts_with("true false false 10 1 "));
}

#[test]
fn measurements_cover_the_time_from_the_warm_up_to_healing() {
    fn build(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            for tick in 0..20 {
                node.count("ticks", 2);
                node.time("tick", ms(tick));
                node.sleep(ms(10)).await;
            }
        });
        cluster
            .warm_up(ms(50))
            .measure("total", Measure::total("ticks"))
            .measure("rate", Measure::rate("ticks").per(4))
            .measure("mean", Measure::mean("tick"))
            .measure("p80", Measure::percentile("tick", 80))
            .measure("ratio", Measure::ratio("ticks", "never"));
    }
    let summary = probe(build, &[]).run().unwrap().json();
    let means = summary["measurements"].as_array().unwrap().iter().map(|it| it["mean"].as_f64());
    assert!(means.eq([Some(10.0), Some(50.0), Some(7.0), Some(8.0), None]), "{summary}");
}
