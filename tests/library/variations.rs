//! `buggify`, optional steps, and varied timing.

use std::collections::BTreeSet;

use misrule::{Cluster, Strategy};

use crate::probe::*;

fn logs(build: fn(&mut Cluster<Message>), script: &str) -> BTreeSet<String> {
    let test = with_script(build, script);
    (0..40).map(|seed| log_of(&test, seed)).collect()
}

#[test]
fn buggify_acts_only_when_a_script_asks_and_never_after_healing() {
    fn points(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            node.buggify("early");
            node.healed().await;
            node.buggify("late");
        });
    }
    assert_eq!(logs(points, "window = '1s'"), [String::new()].into());
    assert_eq!(logs(points, "buggify = true"), [String::new(), "buggify: early".to_owned()].into());
}

#[test]
fn a_skip_leaves_out_exactly_the_steps_that_it_names() {
    fn steps(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            (1..=4).filter(|_| node.keeps("op")).for_each(|op| node.log(op))
        });
    }
    assert_eq!(
        log(with_script(steps, "skip = [{ node = 'a', point = 'op', nth = [1, 3] }]")),
        "2 4"
    );
}

#[test]
fn shuffled_tasks_run_in_either_order() {
    fn two_tasks(cluster: &mut Cluster<Message>) {
        cluster.role("a", 1, |node| async move {
            for (name, task) in [("x", node.clone()), ("y", node.clone())] {
                node.spawn(async move { task.log(name) });
            }
        });
    }
    assert_eq!(logs(two_tasks, "window = '1s'").len(), 1);
    assert_eq!(logs(two_tasks, "shuffle_tasks = true").len(), 2);
}

#[test]
fn extreme_latencies_stay_at_the_ends_of_the_range() {
    let test =
        with_script(|cluster| ticker(cluster.latency(ms(1)..ms(9))), "extreme_latency = true");
    let arrivals: String =
        (0..10).map(|seed| timed_log(&test.history(seed).unwrap()) + " ").collect();
    let last_digits: BTreeSet<_> =
        arrivals.split_whitespace().filter_map(|it| it.chars().last()).collect();
    assert_eq!(last_digits, ['1', '8'].into());
}

#[test]
fn a_swarm_keeps_exact_faults_and_varies_the_others() {
    let faults = ["kind = 'drop', nth = 1", "kind = 'pause', every = '20%..30%', for = '1ms'"];
    let test = |strategy| probe(ticker, &faults).seeds(2_048).strategy(strategy);
    assert_eq!(counts(&test(Strategy::Swarm), "drop").0, 2_048);
    assert!(
        counts(&test(Strategy::Swarm), "pause").0 > 2 * counts(&test(Strategy::Random), "pause").0
    );
}

async fn echo(node: misrule::Node<Message>) {
    loop {
        let (caller, message) = node.recv_request().await;
        node.reply(caller, message);
    }
}

fn faults_of_failure(test: misrule::Test) -> u64 {
    test.run().unwrap().json()["failures"][0]["faults"].as_u64().unwrap()
}

#[test]
fn hundreds_of_drops_shrink_to_a_cut() {
    /// Each answer sets off the next call, so one drop fewer shifts every later message.
    async fn caller(node: misrule::Node<Message>) {
        let mut unanswered = 0;
        while !node.is_healed() {
            let answer = node.request(node.role("echo").at(0), Message::Other, ms(3)).await;
            unanswered = if answer.is_some() { 0 } else { unanswered + 1 };
            let is_late = node.true_time().as_nanos() > 3_000_000_000;
            node.always("answered", unanswered < 25 || !is_late, String::new);
        }
    }
    let build = |cluster: &mut misrule::Cluster<Message>| {
        cluster.window(ms(4_000)).always("answered").clients("caller", 1, caller);
        cluster.role("echo", 1, echo);
    };
    let test = || probe(build, &["kind = 'drop', rate = '60%'"]).seeds(20);
    assert!(faults_of_failure(test().shrink_budget(0)) > 700);
    assert!(faults_of_failure(test()) <= 2);
}

#[test]
fn hundreds_of_delays_shrink_though_each_shifts_the_later_ones() {
    async fn caller(node: misrule::Node<Message>) {
        let mut slow_calls = 0;
        while !node.is_healed() {
            let start = node.true_time().as_nanos();
            node.request(node.role("echo").at(0), Message::Other, ms(50)).await;
            let is_slow = node.true_time().as_nanos() > start + 4_000_000;
            slow_calls = if is_slow && start > 6_000_000_000 { slow_calls + 1 } else { 0 };
            node.always("prompt", slow_calls < 6, String::new);
        }
    }
    let build = |cluster: &mut misrule::Cluster<Message>| {
        cluster.window(ms(6_200)).always("prompt").clients("caller", 1, caller);
        cluster.role("echo", 1, echo);
    };
    let test = || probe(build, &["kind = 'delay', rate = '50%', by = '3ms..5ms'"]).seeds(5);
    assert!(faults_of_failure(test().shrink_budget(0)) > 700);
    assert_eq!(faults_of_failure(test()), 6);
}

#[test]
fn a_swarm_of_one_rule_has_it_in_every_run() {
    fn crashed(cluster: &mut Cluster<Message>) {
        cluster.eventually("crashed").role("a", 1, async |node| {
            node.eventually("crashed", node.has_restarted());
            while !node.is_healed() {
                node.enter(["up", "on", "in", "at", "by", "to"][node.choose("state", 6) as usize]);
                node.sleep(ms(1)).await;
            }
        });
    }
    let crash = "kind = 'crash', every = '1%..5%', for = '1ms'";
    let outcome = probe(crashed, &[crash]).seeds(200).strategy(Strategy::Swarm).run().unwrap();
    // An aim at a step that the node never takes still misses.
    assert!(outcome.json()["failures"][0]["runs"].as_u64() < Some(40), "{outcome}");
}

#[test]
fn a_stored_schedule_keeps_the_cap_on_nodes_that_are_down() {
    let build = |cluster: &mut Cluster<Message>| {
        cluster.always("stays-up").role("a", 3, async |node| {
            node.always("stays-up", !node.has_restarted(), String::new);
        });
    };
    let (out, script) =
        (tempfile::tempdir().unwrap(), "max_down = 1\nfault = [{ kind = 'crash' }]");
    let summary = with_script(build, script).out(out.path()).run().unwrap().json();
    let file = std::fs::read_to_string(summary["failures"][0]["file"].as_str().unwrap()).unwrap();
    assert!(file.contains(r#""max_down": 1"#), "{file}");
}

#[test]
fn a_stored_fault_still_lands_when_a_fix_makes_the_code_slower() {
    fn build<const IS_FIXED: bool>(cluster: &mut misrule::Cluster<Message>) {
        cluster.always("stays-up").role("b", 1, log_messages);
        cluster.role("a", 1, async |node| {
            node.always("stays-up", IS_FIXED || !node.has_restarted(), String::new);
            while !node.is_healed() {
                node.broadcast(node.role("b"), Message::Other);
                node.sleep(ms(if IS_FIXED { 3 } else { 1 })).await;
            }
        });
    }
    let (out, crash) = (tempfile::tempdir().unwrap(), "kind = 'crash', on = 'send', nth = 50");
    probe(build::<false>, &[crash]).out(out.path()).assert_violates("stays-up");
    unscripted(build::<true>).replay(out.path().join("failures")).assert_holds();
}
