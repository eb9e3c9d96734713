//! Races, spins and deadlocks, in Rust code and in programs.

use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::{scope, sleep, spawn};

use misrule::Test;
use serde_json::Value;
use tempfile::TempDir;

use crate::cases::copy_of;
use crate::support::{Project, cluster, misrule, ms, summary};

fn alone(main: fn()) -> Test {
    cluster(move |cluster| _ = cluster.client_process("app", 1, main)).watchdog(ms(300))
}

fn both(first: impl FnOnce() + Send, second: impl FnOnce() + Send) {
    scope(|threads| _ = (threads.spawn(first), threads.spawn(second)));
}

#[track_caller]
fn failure(test: Test, words: &[&str]) -> Value {
    let failure = summary(test)["failures"][0].take();
    assert!(words.iter().all(|it| failure["explanation"].to_string().contains(it)), "{failure}");
    failure
}

#[track_caller]
fn holds(test: Test) -> Value {
    let summary = summary(test);
    assert_eq!(summary["verdict"], "holds", "{summary}");
    summary
}

fn withdraw_twice(is_atomic: bool) {
    let balance = black_box(Mutex::new(10));
    let withdraw = || {
        let mut held = balance.lock().unwrap();
        if *held >= 10 {
            if !is_atomic {
                drop(held);
                held = balance.lock().unwrap();
            }
            *held -= 10;
        }
    };
    both(withdraw, withdraw);
    assert!(*balance.lock().unwrap() == 0, "overdrawn");
}

#[test]
fn only_a_stall_finds_a_race_with_no_call_in_it_and_it_shrinks_to_one() {
    holds(alone(|| withdraw_twice(false)).seeds(50));
    let found =
        failure(alone(|| withdraw_twice(false)).nemesis("threads").seeds(100), &["overdrawn"]);
    assert_eq!(found["faults"], 1);
    let correct =
        holds(alone(|| withdraw_twice(true)).nemesis("threads").seeds(50).verify_determinism());
    assert!(correct["faults"]["stall"]["effective"].as_u64() > Some(50), "{correct}");
}

#[test]
fn only_linux_has_threads_to_stall() {
    let refusal = cluster(|cluster| _ = cluster.role("node", 1, |_| async {}))
        .nemesis("threads")
        .run()
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("no threads to `stall`"), "{refusal}");
}

fn spin(turn: fn(&AtomicU64)) {
    let (is_ready, turns) = (AtomicBool::new(false), AtomicU64::new(0));
    let wait = || {
        while !is_ready.load(SeqCst) {
            turn(&turns);
        }
    };
    both(wait, || (sleep(ms(1)), is_ready.store(true, SeqCst)).1);
    println!("{turns:?}");
}

#[test]
fn a_spin_that_another_thread_ends_is_no_failure_and_repeats() {
    holds(alone(|| spin(|_| std::hint::spin_loop())).seeds(5).verify_determinism());
    holds(alone(|| spin(|_| drop(black_box(Box::new(0))))).seeds(5).verify_determinism());
    holds(alone(|| spin(|turns| _ = turns.fetch_add(1, SeqCst))).seeds(1).verify_determinism());
}

#[test]
fn a_loop_that_counts_for_ever_has_no_answer_and_shows_its_stack() {
    #[inline(never)]
    fn count_for_ever() {
        for count in 0..u64::MAX {
            _ = black_box(count);
        }
    }
    let summary = summary(alone(count_for_ever).seeds(1));
    assert!(
        summary["verdict"] == "unknown"
            && summary["reasons"].to_string().contains("count_for_ever"),
        "{summary}"
    );
}

#[inline(never)]
fn take_both(first: &Mutex<()>, second: &Mutex<()>) {
    let _held = first.lock();
    sleep(ms(1));
    drop(second.lock());
}

fn take_in_opposite_orders() {
    let (one, other) = (Mutex::new(()), Mutex::new(()));
    both(|| take_both(&one, &other), || take_both(&other, &one));
}

#[test]
fn a_process_whose_threads_all_wait_with_one_for_a_mutex_is_in_a_deadlock() {
    let found =
        failure(alone(take_in_opposite_orders).seeds(2), &["waits for a mutex", "take_both"]);
    assert_eq!(found["property"], "deadlock-freedom");
}

#[test]
fn a_mutex_with_no_known_owner_beside_a_living_thread_gives_a_warning() {
    let main = || {
        spawn(take_in_opposite_orders);
        for _ in 0..u64::MAX {
            sleep(ms(100));
        }
    };
    let summary = holds(cluster(move |cluster| _ = cluster.process("app", 1, main)).seeds(1));
    assert!(summary["warnings"].to_string().contains("take_both"), "{summary}");
}

#[test]
fn an_idle_pool_and_parked_threads_are_no_deadlock() {
    let main = || {
        let (_sender, receiver) = mpsc::channel::<()>();
        let queue = Arc::new(Mutex::new(receiver));
        for queue in [(); 3].map(|()| Arc::clone(&queue)) {
            spawn(move || while queue.lock().unwrap().recv().is_ok() {});
        }
        spawn(|| drop(Condvar::new().wait(Mutex::new(()).lock().unwrap())));
        std::thread::park();
    };
    let summary = holds(cluster(move |cluster| _ = cluster.process("app", 1, main)).seeds(3));
    assert_eq!(summary["warnings"], serde_json::json!([]));
}

/// A copy of the cases, in which `program.toml` runs this one.
fn compiled(source: &str, flags: &str) -> TempDir {
    let folder = copy_of("threads");
    let mut compiler = Command::new("cc");
    compiler.args(["-w", "-O1", "-pthread", "-o", "program", source, flags]).current_dir(&folder);
    assert!(compiler.status().unwrap().success());
    folder
}

#[test]
fn a_programs_race_is_found_named_and_found_again() {
    let folder = compiled("race.c", "-g");
    let run = |arguments: &str| misrule(folder.path(), arguments);
    run("run program.toml --seeds 20").expect(0, "holds");
    run("run program.toml --seeds 50 --nemesis threads --fail-fast --out found")
        .expect(1, "with 1 fault");
    run("replay found/failures --cluster program.toml").expect(1, "in add at race.c:10");
    let digest = |jobs| {
        let ran = run(&format!(
            "run program.toml --seeds 20 --nemesis threads --set argument=locked --jobs {jobs}"
        ));
        ran.expect(0, "Verdict: holds")
            .text
            .lines()
            .find(|it| it.starts_with("Verdict"))
            .unwrap()
            .to_owned()
    };
    assert_eq!(digest(1), digest(3));
}

#[test]
fn stalls_reach_a_stripped_program_and_leave_one_that_changes_its_code_alone() {
    misrule(
        compiled("race.c", "-s").path(),
        "run program.toml --seeds 50 --nemesis threads --fail-fast",
    )
    .expect(1, "status 1");
    misrule(compiled("changing.c", "-g").path(), "run program.toml --seeds 20 --nemesis threads")
        .expect(0, "holds");
}

#[test]
fn a_script_of_stalls_that_meets_no_threads_has_tested_nothing() {
    let project = Project::client("sleep 1");
    project.write("stalls.toml", "fault = [{ kind = 'stall', by = '1ms' }]");
    project.run("run c.toml --seeds 2 --nemesis stalls.toml").expect(2, "no run was affected");
}

#[test]
fn a_programs_loops_end_or_are_named() {
    misrule(compiled("spin.c", "-g").path(), "run program.toml --seeds 5 --verify-determinism")
        .expect(0, "holds");
    let folder = compiled("loops.c", "-g");
    let run = |rest: &str| {
        misrule(
            folder.path(),
            &format!("run program.toml --seeds 1 --watchdog 300ms --set argument={rest}"),
        )
    };
    run("count").expect(0, "holds");
    run("alone").expect(1, "which nothing could end").expect(1, "main at loops.c:14");
    run("crash").expect(1, "SIGSEGV").expect(1, "crash at loops.c:9");
    run("lease").expect(0, "holds");
    std::fs::write(
        folder.path().join("slow.toml"),
        "fault = [{ kind = 'throttle', by = '200ms' }]\nwindow = '60s'",
    )
    .unwrap();
    run("lease --nemesis slow.toml").expect(1, "status 1");
}

#[test]
fn a_circle_of_mutexes_is_a_deadlock_even_if_a_crash_ends_it() {
    let folder = compiled("mutex_timer.c", "-g");
    let run = |rest: &str| {
        misrule(
            folder.path(),
            &format!("run program.toml --seeds 20 --no-shrink --check deadlock-freedom {rest}"),
        )
    };
    run("--set argument=").expect(0, "holds");
    run("--set argument=inverted")
        .expect(1, "waits for a mutex that thread 3 holds")
        .expect(1, "work at mutex_timer.c:10");
    std::fs::write(
        folder.path().join("end.toml"),
        "fault = [{ kind = 'crash', target = 'client', at = '1500ms', for = 'forever' }]",
    )
    .unwrap();
    run("--set argument=inverted --nemesis end.toml").expect(1, "closes a circle");
}

#[test]
fn a_circle_of_file_locks_is_a_deadlock() {
    let script = |orders: [&str; 2]| {
        let take = |order: &str| {
            format!("flock {} sh -c 'sleep 1; flock {} true'", &order[..1], &order[1..])
        };
        Project::client(&format!("{} & {}; wait", take(orders[0]), take(orders[1])))
            .run("run c.toml --seeds 1")
    };
    script(["ab", "ab"]).expect(0, "holds");
    script(["ab", "ba"]).expect(1, "waits for a lock on");
}

#[test]
fn the_processor_and_the_first_stack_are_the_models() {
    let folder = compiled("processor.c", "-g");
    misrule(folder.path(), "run program.toml --seeds 3 --verify-determinism").expect(0, "holds");
    misrule(folder.path(), "replay program.toml --seed 0 --all")
        .expect(0, "misrule offers 0 and gives");
    misrule(compiled("auxiliary_vector.c", "-g").path(), "run program.toml --seeds 1")
        .expect(0, "holds");
}

#[test]
#[allow(unsafe_code)]
fn freeing_a_block_twice_aborts_as_with_glibc() {
    fn free_twice<const ALIGN: usize>() {
        // SAFETY: none; this is the mistake to be found.
        unsafe {
            let block = black_box(libc::memalign(ALIGN, 100));
            libc::free(block);
            libc::free(black_box(block));
        }
    }
    for main in [free_twice::<16>, free_twice::<4096>] {
        failure(alone(main).seeds(1), &["SIGABRT", "double free", "free_twice"]);
    }
}

#[test]
fn threads_that_are_made_at_once_keep_their_own_stacks() {
    fn make_one(life: u64) {
        let work = move || {
            let kept = black_box([life; 4096]);
            sleep(ms(life));
            assert_eq!(black_box(kept), [life; 4096]);
        };
        spawn(work).join().unwrap();
    }
    holds(alone(|| (0..10).for_each(|_| both(|| make_one(1), || make_one(5)))).seeds(20));
}

#[test]
fn stalls_reach_code_that_comes_after_a_loop_that_counts() {
    let main = || {
        spin(|turns| _ = turns.fetch_add(1, SeqCst));
        withdraw_twice(true);
    };
    let history = alone(main).nemesis("threads").history(0).unwrap();
    assert!(format!("{history:?}").contains("withdraw_twice"));
}
