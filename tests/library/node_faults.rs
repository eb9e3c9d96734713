//! Crashes, pauses and clocks.

use misrule::history::{EventKind, History};
use misrule::{Cluster, Crashes, Engine, Time};

use crate::probe::*;

fn crashed(history: &History) -> Vec<String> {
    let crashes = history.by_nodes().filter(|(.., kind)| matches!(kind, EventKind::Crash { .. }));
    crashes.map(|(event, ..)| history.who(event)).collect()
}

#[test]
fn a_crash_kills_every_task_and_timer_and_a_restart_begins_afresh() {
    fn counter(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            let task = node.clone();
            node.spawn(async move {
                for count in 0..3 {
                    task.sleep(ms(10)).await;
                    task.log(count);
                }
            });
        });
    }
    for engine in [Engine::Native, Engine::Turmoil] {
        let test = probe(counter, &["kind = 'crash', at = '15ms', for = '25ms'"]).engine(engine);
        assert_eq!(timed_log(&test.history(0).unwrap()), "0@10 0@50 1@60 2@70");
        assert_eq!(counts(&test, "crash"), (1, 1));
    }
}

#[test]
fn a_node_that_is_down_misses_its_messages_and_healing_waits_for_it() {
    let history = probe(ticker, &["kind = 'crash', target = 'b', at = '25ms', for = '2s'"])
        .history(0)
        .unwrap();
    assert_eq!(timed_log(&history), "0@1 1@11 2@21");
    assert_eq!(history.end, Time::ZERO + ms(2_025));
}

fn burst(cluster: &mut Cluster<Message>) {
    cluster.role("a", 1, |node| async move {
        if !node.has_restarted() {
            node.send(node.role("b").at(0), Message::Tick(0));
            node.send(node.role("b").at(0), Message::Tick(1));
            node.disk().append_synced(Message::Other).await?;
            node.send(node.role("b").at(0), Message::Tick(2));
            node.sleep(ms(5)).await;
            node.send(node.role("b").at(0), Message::Tick(3));
        }
        misrule::Result::<()>::Ok(())
    });
    cluster.role("b", 1, log_messages);
}

#[test]
fn a_fine_crash_falls_inside_a_handler_and_a_step_crash_after_it() {
    let crash = ["kind = 'crash', target = 'a', on = { send = 'Tick' }"];
    for engine in [Engine::Native, Engine::Turmoil] {
        assert_eq!(log(probe(burst, &crash).engine(engine)), "0");
        assert_eq!(
            log(probe(|cluster| burst(cluster.crashes(Crashes::Step)), &crash).engine(engine)),
            "0 1 2"
        );
    }
}

#[test]
fn a_trigger_strikes_before_the_next_step() {
    assert_eq!(log(probe(burst, &["kind = 'crash', target = 'a', on = { log = 'Other' }"])), "0 1");
    assert_eq!(
        log(probe(ticker, &["kind = 'crash', target = 'b', on = { receive = 'Tick' }, nth = 3"])),
        "0 1"
    );
    let by_another = "kind = 'crash', target = 'b', on = { node = 'a', send = 'Tick', nth = 2 }";
    assert_eq!(log(probe(ticker, &[by_another])), "0");
}

#[test]
fn a_pause_keeps_memory_and_messages() {
    let test =
        probe(ticker, &["kind = 'pause', target = 'b', on = 'receive', nth = 2, for = '25ms'"]);
    assert!(timed_log(&test.history(0).unwrap()).starts_with("0@1 1@36 2@36 3@36 4@41"));
    assert_eq!(counts(&test, "pause"), (1, 1));
    let mid_handler = probe(burst, &["kind = 'pause', target = 'a', on = 'send', for = '20ms'"]);
    assert_eq!(timed_log(&mid_handler.history(0).unwrap()), "0@1 1@21 2@21 3@26");
}

#[test]
fn a_jump_moves_the_wall_clock_and_drift_moves_timers_too() {
    fn watch(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            node.sleep(ms(20)).await;
            node.log(node.now().as_nanos() / 1_000_000);
            node.sleep_until(Time::ZERO + ms(60)).await;
            node.log("alarm");
        });
    }
    let under = |fault| timed_log(&probe(watch, &[fault]).history(0).unwrap());
    assert_eq!(under("kind = 'clock', offset = '30ms'"), "50@20 alarm@30");
    assert_eq!(under("kind = 'clock', offset = '-30ms'"), "-10@20 alarm@90");
    assert_eq!(under("kind = 'clock', drift = '100%'"), "20@10 alarm@30");
    assert_eq!(under("kind = 'clock', offset = '-30ms', for = '40ms'"), "-10@20 alarm@60");
    assert_eq!(counts(&probe(watch, &["kind = 'clock', offset = '1ms'"]), "clock"), (1, 1));
    assert_eq!(counts(&probe(ticker, &["kind = 'clock', offset = '1ms'"]), "clock"), (1, 0));
}

fn five_and_a_client(cluster: &mut Cluster<Message>) {
    cluster.role("server", 5, |node| async move { node.tag("leader", node.position() == 3) });
    cluster.clients("client", 1, |_| async {});
    cluster.tag("leader");
}

#[test]
fn targets_choose_as_many_as_they_say_and_spare_clients() {
    let victims = |target: &str| {
        let fault = format!("kind = 'crash', at = '1ms', target = '{target}'");
        crashed(&probe(five_and_a_client, &[&fault]).history(3).unwrap())
    };
    for (target, count) in
        [("any", 1), ("server", 1), ("minority", 2), ("majority", 3), ("all", 5), ("server-*", 5)]
    {
        let victims = victims(target);
        assert!(
            victims.len() == count && victims.iter().all(|name| name.starts_with("server")),
            "{target}"
        );
    }
    assert_eq!(victims("leader"), ["server-4"]);
    assert_eq!(victims("client"), ["client"]);
}

#[test]
fn max_down_caps_the_nodes_down_at_once() {
    let script = "max_down = 2\nfault = [{ kind = 'crash', target = 'all' }]";
    assert_eq!(crashed(&with_script(five_and_a_client, script).history(0).unwrap()).len(), 2);
}

#[test]
fn a_repeating_fault_stops_at_the_end_of_the_window() {
    assert_eq!(
        counts(&probe(ticker, &["kind = 'crash', every = '30%', for = '1ms'"]), "crash"),
        (3, 3)
    );
}
