//! `misrule explore`.

use crate::sandbox::Sandbox;

#[test]
fn a_second_fault_goes_where_only_the_first_leads() {
    let sandbox = Sandbox::new();
    let case = "explore e2pc --faults crash --check atomicity";
    assert_eq!(sandbox.json(case)["verdict"], "holds");
    let deeper = sandbox.json(&format!("{case} --depth 2"));
    assert_eq!(deeper["failures"][0]["faults"], 2);
    let file = deeper["failures"][0]["file"].as_str().unwrap();
    assert_eq!(sandbox.json(&format!("replay {file}"))["verdict"], "violated");
}

#[test]
fn two_phase_commit_stays_atomic_through_any_two_crashes_on_any_number_of_threads() {
    let case = "explore 2pc --faults crash --depth 2 --check atomicity";
    let [one, three] = [1, 3].map(|jobs| Sandbox::new().json(&format!("{case} --jobs {jobs}")));
    assert_eq!(one["verdict"], "holds");
    assert_eq!(one["exploration"]["depth_completed"], 2);
    assert_eq!((&one["digest"], &one["exploration"]), (&three["digest"], &three["exploration"]));
}

#[test]
fn an_exploration_past_its_limit_is_unknown() {
    let summary = Sandbox::new().json("explore 2pc --faults crash --check atomicity --limit 9");
    assert_eq!(summary["verdict"], "unknown");
    assert!(summary["reasons"][0].as_str().unwrap().contains("limit of 9 placements"));
    Sandbox::new().refuses("explore 2pc --faults crsh", &["did you mean `crash`"]);
}
