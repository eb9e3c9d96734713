//! Rendezvous, temporal scopes, processor time and plants.

use misrule::{Cluster, Cpu, Plant, Rendezvous, Test, Time};

use crate::probe::{Message, ms, probe, timed_log};

fn timeline(test: Test) -> String {
    timed_log(&test.history(0).unwrap()).replace("its offer of Other has failed@10 ", "")
}

fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

fn pair(cluster: &mut Cluster<Message>) {
    cluster.role("a", 1, |node| async move {
        let sent = node.timeout(ms(10), node.offer(node.role("b").at(0), Message::Other)).await;
        node.log(if sent.is_some() { "sent" } else { "unsent" });
    });
    cluster.role("b", 1, |node| async move {
        node.sleep(ms(3)).await;
        let taken = node.timeout(ms(20), node.accept(|_, _| true)).await;
        node.log(if taken.is_some() { "taken" } else { "untaken" });
    });
}

#[test]
fn only_a_handshake_can_succeed_at_one_end() {
    let atomic = |it: &mut Cluster<Message>| pair(it.rendezvous(Rendezvous::Atomic));
    let handshake = |it: &mut Cluster<Message>| pair(it.rendezvous(Rendezvous::Handshake));
    let lost = ["kind = 'drop', message = 'Receipt'"];
    assert_eq!(timeline(probe(atomic, &[])), "taken@5 sent@5");
    assert_eq!(timeline(probe(handshake, &[])), "taken@4 sent@5");
    assert_eq!(timeline(probe(atomic, &lost)), "unsent@10 untaken@23");
    assert_eq!(timeline(probe(handshake, &lost)), "taken@4 unsent@10");
    assert_eq!(timeline(probe(handshake, &["kind = 'delay', by = '9ms'"])), "unsent@10 untaken@23");
}

#[test]
fn two_choices_that_face_each_other_pass_one_message() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.rendezvous(Rendezvous::Atomic).role("a", 2, |node| async move {
            let met =
                node.offer_or_accept(node.peers().next().unwrap(), Message::Other, |_, _| true);
            node.log(if met.await.is_some() { "taken" } else { "sent" });
        });
    };
    assert_eq!(timeline(probe(build, &[])), "taken@2 sent@2");
}

#[test]
fn scopes_nest_and_tell_a_late_start_from_a_missed_deadline() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.role("a", 1, |node| async move {
            let block = async {
                for (start, end) in [(0, 4), (5, 7), (6, 99), (7, 99)] {
                    let scope = node.scope().start_by(at(start)).finish_by(at(end));
                    node.log(format_args!("{:?}", scope.run(node.sleep(ms(4))).await));
                }
            };
            node.log(format_args!("outer:{:?}", node.scope().finish_by(at(9)).run(block).await));
        });
    };
    let expected = "Ok(())@4 Err(Deadline)@7 Err(Start)@7 outer:Err(Deadline)@9";
    assert_eq!(timeline(probe(build, &[])), expected);
}

#[test]
fn a_reservation_is_kept_only_for_a_process_that_is_ready_in_time() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.role("a", 1, |node| async move {
            let cpu = Cpu::new(&node, ms(1), ms(9)..ms(9));
            let first = cpu.reserve(ms(3), at(2)..at(6)).unwrap();
            assert!(cpu.reserve(ms(3), at(4)..at(8)).is_none());
            let second = cpu.reserve(ms(3), at(5)..at(9)).unwrap();
            for reservation in [first, second] {
                cpu.compute_reserved(reservation, node.now()).await;
                node.log("done");
            }
        });
    };
    assert_eq!(timeline(probe(build, &[])), "done@6 done@36");
}

#[test]
fn a_plant_moves_in_true_time_and_outlives_a_crash() {
    let build = |cluster: &mut Cluster<Message>| {
        let plant = Plant::new(0);
        cluster.role("a", 1, move |node| {
            let plant = plant.clone();
            async move {
                node.elapse(ms(10)).await;
                plant.actuate(&node, |turns| *turns += 1);
                node.enter("moved");
                plant.actuate(&node, |turns| *turns += 10);
                node.log(*plant.sense());
            }
        });
    };
    let faults = ["kind = 'clock', drift = '100%'", "kind = 'crash', on = 'enter', for = '5ms'"];
    assert_eq!(timeline(probe(build, &faults)), "12@25");
}
