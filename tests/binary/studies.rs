//! Measurements, grids and lies, and the claims that rest on them.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::sandbox::Sandbox;

#[test]
fn every_claim_about_prudent_commit_and_agreement_has_a_case_and_the_short_ones_are_met() {
    for (family, letters, last) in [("prudent", "B", 21), ("byzantine", "RB", 26)] {
        let path = format!("{}/workloads/{family}/claims.toml", env!("CARGO_MANIFEST_DIR"));
        let suite: Value = toml::from_str(&std::fs::read_to_string(&path).unwrap()).unwrap();
        let ids = suite["case"].as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap());
        let labels: BTreeSet<_> = ids.map(|id| id.trim_end_matches(char::is_lowercase)).collect();
        for it in 1..=last {
            assert!(labels.contains(&*format!("{letters}{it}")), "{it}");
        }
        let path = shlex::try_quote(&path).unwrap();
        let ran = Sandbox::new().run(&format!("suite {path} --skip-tag long --no-shrink"));
        assert_eq!(ran.status, 0, "{}{}", ran.stdout, ran.stderr);
    }
}

#[test]
fn a_grid_gives_a_table_a_csv_and_plots() {
    let sandbox = Sandbox::new();
    let grid = "run b2pc --vary participants=1,4 --vary delay=10ms,20ms --seeds 2 --out o";
    assert!(sandbox.run(grid).stdout.contains("16.00 ± 0.00"));
    let csv = sandbox.read("o/measurements.csv");
    let rows: Vec<_> = csv.lines().collect();
    assert!(rows[0].starts_with("participants,delay,verdict,runs,failing runs,all-decided (ms),"));
    assert!(rows[4].starts_with("4,20ms,holds,2,0,60,0,") && rows[4].ends_with(",16,0"), "{csv}");
    assert_eq!(sandbox.read("o/index.html").matches("<circle").count(), 4 * 6);
}

#[test]
fn one_failing_point_fails_the_grid_and_replays() {
    let sandbox = Sandbox::new();
    let found = sandbox.json("run bga-oral --vary m=0,1 --vary nemesis=none,lie --seeds 50");
    let verdicts = found["points"].as_array().unwrap().iter().map(|it| &it["verdict"]);
    assert!(verdicts.eq(["holds", "violated", "holds", "holds"]), "{found}");
    assert_eq!(found["failures"][0]["faults"], 1);
    let replayed = sandbox.json(&format!("replay {}", found["failures"][0]["file"]));
    assert_eq!(replayed["failures"][0]["explanation"], found["failures"][0]["explanation"]);
    assert_eq!(replayed["warnings"], serde_json::json!([]));
}

#[test]
fn measurements_depend_on_neither_threads_nor_shards() {
    let (sandbox, run) = (Sandbox::new(), "run gbga-vote --nemesis lie --seeds 100");
    let whole = sandbox.json(&format!("{run} --jobs 1"))["measurements"].clone();
    assert_eq!(whole[0]["runs"], 100);
    assert_eq!(sandbox.json(&format!("{run} --jobs 3"))["measurements"], whole);
    for it in 1..=3 {
        _ = sandbox.json(&format!("{run} --shard {it}/3 --out shards/{it}"));
    }
    assert_eq!(sandbox.json("report shards")["measurements"], whole);
}

#[test]
fn exploration_tries_every_combination_of_one_liars_messages() {
    // Three values, a replay, silence or no lie: in the transmitter's three messages, or a receiver's two.
    let explored = Sandbox::new().json("explore bga-oral --faults lie --set lies=1,2,3");
    assert_eq!(explored["exploration"]["schedules"], 1 + (216 - 1) + 3 * (36 - 1));
    assert_eq!(explored["verdict"], "holds");
}

#[test]
fn impossible_parameters_and_huge_jobs_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.refuses("run bga-oral --set m=2", &["3m = 6 receivers", "allow-unsafe"]);
    sandbox.refuses("run gbga-each --set receivers=3", &["7 sites"]);
    sandbox.refuses("run gbga-oral --set t=2", &["below `r`"]);
    sandbox.refuses("run bga-oral --set m=30 --set receivers=90", &["messages", "limit"]);
    sandbox.refuses("run commit-db --set duration=1000h", &["limit"]);
    sandbox.refuses("run commit-db --vary mpl=10,0", &["at mpl=0", "from 1"]);
    sandbox.refuses("run commit-db --vary mpl=10 --set mpl=20", &["varied"]);
    let many = (1..=40).map(|it| it.to_string()).collect::<Vec<_>>().join(",");
    sandbox.refuses(&format!("run commit-db --vary mpl={many} --vary sites={many}"), &["1600"]);
    sandbox.write("l.toml", "[[fault]]\nkind = \"lie\"\nsay = 4");
    sandbox.refuses("run bga-oral --nemesis l.toml", &["l.toml:3", "unknown lie `4`"]);
}
