//! The published claims, and `misrule analyze`.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::sandbox::Sandbox;

#[test]
fn every_claim_about_real_time_commit_has_a_case_that_is_met() {
    let folders = ["commit", "realtime", "timed"]
        .map(|it| format!("{}/workloads/{it}", env!("CARGO_MANIFEST_DIR")));
    let folders = shlex::try_join(folders.iter().map(String::as_str)).unwrap();
    let ran = Sandbox::new().run(&format!("suite {folders} --json"));
    let mut labels = BTreeSet::new();
    for case in ran.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert_eq!(case["met"], true, "{}: {}", case["id"], case["shortfalls"]);
        labels.insert(case["id"].as_str().unwrap().trim_end_matches(char::is_lowercase).to_owned());
    }
    assert_eq!(ran.status, 0, "{}", ran.stderr);
    for (letter, last) in [('H', 46), ('T', 9), ('S', 24)] {
        for it in 1..=last {
            assert!(labels.contains(&format!("{letter}{it}")), "{letter}{it}");
        }
    }
}

#[test]
fn every_claim_about_deadlock_detection_has_a_case_that_is_met() {
    let folder = format!("{}/workloads/detectors", env!("CARGO_MANIFEST_DIR"));
    let ran = Sandbox::new().run(&format!("suite {}", shlex::try_quote(&folder).unwrap()));
    assert_eq!(ran.status, 0, "{}", ran.stdout);
    for it in 1..=18 {
        assert!(ran.stdout.contains(&format!(" RD{it}")), "RD{it}");
    }
}

#[test]
fn the_cases_about_site_status_are_met() {
    let folder = format!("{}/workloads/status", env!("CARGO_MANIFEST_DIR"));
    let ran = Sandbox::new().run(&format!("suite {}", shlex::try_quote(&folder).unwrap()));
    assert_eq!(ran.status, 0, "{}", ran.stdout);
}

#[test]
fn an_impossible_network_is_refused_by_its_rule() {
    let sandbox = Sandbox::new();
    sandbox.refuses("run site-status --set graph=1-2,3-4", &["must be connected"]);
    sandbox.refuses("run site-status --set graph=1-9", &["`1-9`", "from 1 to 5"]);
    sandbox.refuses("run hot-warm-file --set hot=5", &["`hot` must be from 1 to `copies`"]);
}

#[test]
fn exploration_finds_a_window_one_frame_wide() {
    let (sandbox, case) = (Sandbox::new(), "explore e2pc-opt --faults partition --check atomicity");
    assert_eq!(sandbox.json(case)["verdict"], "holds");
    let real = sandbox.json(&format!("{case} --set link=handshake"));
    let file = real["failures"][0]["file"].as_str().unwrap();
    assert_eq!(sandbox.json(&format!("replay {file}"))["verdict"], "violated");
}

#[test]
fn what_cannot_work_is_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.refuses("run e2pc-opt --engine turmoil", &["e2pc-opt", "below a millisecond"]);
    sandbox.refuses("run ct2pc --set deadline=5ms", &["infeasible", "Dp > S + Δ* + τP"]);
    sandbox.write("bad.net", "1: 1 > 2\n2: 2 1\nstart {1}");
    sandbox.refuses("analyze petri-reach bad.net", &["bad.net:2:"]);
    sandbox.refuses("analyze petri-ltl cb1 'G p99'", &["p99"]);
}

#[test]
fn a_parameter_with_no_effect_is_refused_by_name() {
    let sandbox = Sandbox::new();
    for (arguments, name) in [
        ("bounded-clock", "max-broadcasts=0"),
        ("bounded-clock", "prompt-marks=true"),
        ("bounded-clock", "real-time=true"),
        ("bounded-clock", "bug=no-wait"),
        ("hot-warm-file --set copies=3", "slow-application=4"),
        ("e2pc-opt", "hold-timeout=30ms"),
        ("e2pc-min", "odd-wait=send-vote"),
        ("two-drum-slider", "odd-wait=receive-start"),
        ("rt-db", "policy=link"),
        ("rt-db --set protocol=2pc", "link=handshake"),
        ("level-crossing", "approach=1ms"),
        ("naive-timed-2pc", "late-start=true"),
        ("naive-timed-2pc", "finish-cost=1ms"),
        ("robots", "late-start=true"),
        ("e2pc-responsive --set participants=1", "abort-timer=true"),
        ("e2pc-responsive --set participants=1", "bug=skip-abort"),
        ("e2pc-responsive --set bug=skip-abort", "abort-timer=true"),
        ("dt2pc", "bug=tight-decision"),
        ("commit-db --set sites=1", "protocol=b2pc"),
        ("commit-db --set locks=formula --set model=listing", "broadcast-cost=8"),
        ("gbga-scheme-b --set domains=3,3", "signed=true"),
        ("deadlock-naive --set schedule=crossed", "sites=5"),
        ("deadlock-naive --set schedule=crossed", "resources=1"),
        ("deadlock-distributed", "as-printed=true"),
        ("deadlock-reaching-edge", "period=1s"),
    ] {
        let quoted = format!("`{}` has no effect", name.split('=').next().unwrap());
        sandbox.refuses(&format!("run {arguments} --set {name}"), &[&quoted]);
    }
}

#[test]
fn what_shrinking_left_in_stored_failure_files_is_still_accepted() {
    let run = "run deadlock-distributed --set schedule=worked --set sites=2 --set transactions=1";
    assert_eq!(Sandbox::new().json(&format!("{run} --seeds 1"))["verdict"], "holds");
}

#[test]
fn every_tagged_case_has_a_row_in_its_own_part_of_the_findings() {
    let read = |path: &str| {
        std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let page = read("docs/reference/findings.md");
    let (within, beyond) = page.split_once("\n## Beyond").unwrap();
    let label = |id: &str| {
        if id.starts_with(char::is_uppercase) {
            id.trim_end_matches(|it: char| !it.is_ascii_digit()).to_owned()
        } else {
            id.trim_end_matches('†').to_owned()
        }
    };
    let mut tagged = [BTreeSet::new(), BTreeSet::new()];
    for family in ["commit", "realtime", "timed", "prudent", "byzantine", "detectors", "status"] {
        let suite: Value =
            toml::from_str(&read(&format!("workloads/{family}/claims.toml"))).unwrap();
        for case in suite["case"].as_array().unwrap() {
            for (tag, labels) in ["finding", "beyond"].into_iter().zip(&mut tagged) {
                if case["tags"].as_array().is_some_and(|tags| tags.contains(&tag.into())) {
                    labels.insert(label(case["id"].as_str().unwrap()));
                }
            }
        }
    }
    for (part, labels) in [within, beyond].into_iter().zip(tagged) {
        let cells = part.lines().filter_map(|row| row.strip_prefix("| ")?.split(" |").next());
        let rows = cells.filter(|cell| *cell != "Case").flat_map(|cell| cell.split(", "));
        assert_eq!(rows.map(label).collect::<BTreeSet<_>>(), labels);
    }
}

#[test]
fn a_net_that_cannot_be_finished_is_unknown() {
    let sandbox = Sandbox::new();
    sandbox.write("pump.net", "1: 1 > 1 2\nstart {1}");
    for (arguments, words) in [("pump.net", "unbounded"), ("cb1 --limit 50", "limit of 50")] {
        let answer = sandbox.json(&format!("analyze petri-reach {arguments}"));
        assert_eq!(answer["verdict"], "unknown");
        assert!(answer["reasons"][0].as_str().unwrap().contains(words));
    }
}

#[test]
fn a_net_that_is_unsafe_and_dies_is_rejected_with_shortest_paths() {
    let sandbox = Sandbox::new();
    sandbox.write("n.net", "1: 1 > 2\n2: 2 > 1\n3: 2 > 2*3\nstart {1}");
    let answer =
        sandbox.json("analyze petri-reach n.net --check safe,live,reversible,deadlock-free");
    let failures = answer["failures"].as_array().unwrap();
    assert_eq!(failures.len(), 4);
    assert!(
        failures
            .iter()
            .all(|it| it["explanation"].as_str().unwrap().ends_with("{2*p3} after t1 t3"))
    );
}

#[test]
fn a_block_may_get_only_its_allowed_inputs() {
    let sandbox = Sandbox::new();
    for (outputs, verdict) in [("1 6", "holds"), ("1", "violated"), ("2*1 6", "violated")] {
        sandbox.write("frame.net", format!("go: ready > {outputs}\nstart {{ready}}"));
        assert_eq!(sandbox.json("analyze petri-modular block-2 frame.net")["verdict"], verdict);
    }
}
