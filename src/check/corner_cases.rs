//! Histories on either side of each rule that a slip in a run's checkers could bend.

use std::time::Duration;

use super::notation::history;
use super::*;
use crate::history::{Event, EventKind, Stop};

/// The kind of the violation, or `holds` or `unknown`. Lines are parted by `; `.
fn outcome(checker: &dyn Checker, lines: &'static str, stop: Stop) -> String {
    let lines: Vec<_> = lines.split("; ").collect();
    let mut history = history(&lines);
    history.stop = stop;
    kind(checker.check(&history))
}

fn kind(verdict: Verdict) -> String {
    match verdict {
        Verdict::Holds { .. } => "holds".to_owned(),
        Verdict::Unknown(_) => "unknown".to_owned(),
        Verdict::Violated(violation) => violation.kind,
    }
}

#[track_caller]
fn expect(checker: &dyn Checker, stop: Stop, cases: &[(&str, &'static str)]) {
    for &(expected, lines) in cases {
        assert_eq!(outcome(checker, lines, stop), expected, "{lines}");
    }
}

#[test]
fn a_cycle_counts_only_locks_that_are_still_held() {
    expect(
        &DeadlockFreedom,
        Stop::Idle,
        &[
            ("cycle", "1 a hold t x; 1 b hold u y; 2 b wait t y; 2 a wait u x"),
            ("stall", "1 a hold t x; 1 b hold u y; 2 b wait t y; 2 a wait u x; 3 a release t x"),
            (
                "stall",
                "1 a hold t x; 1 b hold u y; 2 b wait t y; 3 a crash; 4 a start; 5 a wait u x",
            ),
            ("cycle", "1 c hold t x; 1 b hold u y; 2 b wait t y; 2 a wait u x; 3 c pause"),
            ("holds", "1 a wait t x; 1 a invoke read nil; 2 a crash; 3 a start"),
            ("stall", "1 a wait t x; 2 b crash; 3 b start"),
        ],
    );
}

#[test]
fn two_ways_to_one_holder_are_no_cycle_and_a_dead_end_hides_none() {
    expect(
        &DeadlockFreedom,
        Stop::Idle,
        &[
            (
                "stall",
                "1 a hold u x; 1 a hold v x; 1 a hold w y; 2 a wait t x; 2 a wait u y; 2 a wait v y",
            ),
            ("cycle", "1 a hold u x; 1 a hold v x; 1 a hold t y; 2 a wait t x; 2 a wait v y"),
        ],
    );
}

#[test]
fn a_detector_owes_nothing_for_a_cycle_that_a_release_or_a_crash_undid() {
    let cycle = "1 a hold t x; 1 b hold u y; 2 b wait t y; 2 a wait u x";
    let then = |more: &str| &*format!("{cycle}; {more}").leak();
    expect(
        &Detection::complete(None),
        Stop::Finished,
        &[
            ("missed", then("3 c crash")),
            ("holds", then("3 a crash")),
            ("holds", then("3 a release u x")),
            ("holds", "1 a hold t x; 1 b hold u y; 2 b wait t y; 2 c wait u x; 3 a crash"),
        ],
    );
    expect(&Detection::complete(None), Stop::Panic, &[("unknown", cycle)]);
    let prompt = Detection::complete(Some(Duration::from_millis(5)));
    expect(&prompt, Stop::Finished, &[("unknown", cycle)]);
    expect(&prompt, Stop::Idle, &[("late", cycle)]);
}

#[test]
fn an_aborted_owner_stays_out_of_the_graph() {
    let after_abort = |lines: &[&'static str]| {
        let mut history = history(lines);
        let note = EventKind::Note(Detection::ABORT.into(), Detection::abort(&["t".into()]));
        history.events.insert(3, Event { kind: note, ..history.events[2].clone() });
        kind(Detection::complete(None).check(&history))
    };
    let start = ["1 a hold t x", "1 b hold u y", "2 b wait t y"];
    assert_eq!(after_abort(&[&start[..], &["3 a wait u x"]].concat()), "holds");
    let again = ["3 a hold t x", "3 b wait t y", "4 a wait u x"];
    assert_eq!(after_abort(&[&start[..], &again].concat()), "holds");
}

#[test]
fn a_violation_is_within_the_bound_only_if_every_part_of_the_bound_was_kept() {
    let roster = history(&[]).roster;
    let role = |name| roster.roles().find(|it| it.0 == name).unwrap().1;
    let bound = Tolerance::default().at_most(0, [role("c")]).at_most(1, [role("d")]);
    expect(
        &Agreement::new(&bound),
        Stop::Finished,
        &[
            (
                "disagreement",
                "1 d lie; 1 a propose 1 x; 1 b propose 1 y; 2 a agree 1 x; 2 b agree 1 y",
            ),
            ("disagreement beyond the bound", "1 c lie; 2 a agree 1 x; 2 b agree 1 y"),
        ],
    );
    expect(
        &Agreement::new(&bound.on_equal_inputs()),
        Stop::Finished,
        &[
            (
                "disagreement",
                "1 d lie; 1 a propose 1 x; 1 d propose 1 y; 2 a agree 1 x; 2 b agree 1 y",
            ),
            (
                "disagreement beyond the bound",
                "1 a propose 1 x; 1 b propose 1 y; 2 a agree 1 x; 2 b agree 1 y",
            ),
        ],
    );
}

#[test]
fn neither_a_liar_nor_a_paused_node_owes_a_decision() {
    expect(
        &Termination,
        Stop::Idle,
        &[
            ("undecided", "1 a join 1"),
            ("holds", "1 a join 1; 2 a lie"),
            ("holds", "1 a join 1; 2 a pause"),
        ],
    );
}

#[test]
fn eventually_is_not_judged_on_a_run_cut_short_or_on_nodes_that_stayed_down() {
    expect(&Eventually("calm"), Stop::Panic, &[("unknown", "1 a eventually calm true")]);
    expect(&Eventually("calm"), Stop::Idle, &[("calm", "1 a start"), ("holds", "1 a crash")]);
}

#[test]
fn an_abort_after_a_no_vote_is_no_lack_of_progress() {
    assert_eq!(outcome(&Progress, "1 a vote 1 no; 2 b abort 1", Stop::Idle), "holds");
    assert_ne!(outcome(&Progress, "1 a vote 1 yes; 2 b abort 1", Stop::Idle), "holds");
    assert_eq!(outcome(&Progress, "1 a vote 1 yes; 2 b commit 1", Stop::Idle), "holds");
}
