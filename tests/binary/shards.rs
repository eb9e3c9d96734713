//! Shards, their merging, and what CI systems are told.

use serde_json::Value;

use crate::sandbox::Sandbox;

const CAMPAIGN: &str =
    "run 2pc --nemesis crash --set bug=vote-before-log --seeds 5..300 --shrink-budget 200000";

/// Without what names the folder or the command.
fn essence(mut summary: Value) -> Value {
    summary["command"].take();
    for failure in summary["failures"].as_array_mut().unwrap().iter_mut() {
        failure["file"].take();
    }
    summary
}

fn shards(campaign: &str, count: u64) -> Sandbox {
    let sandbox = Sandbox::new();
    for index in 1..=count {
        sandbox.json(&format!("{campaign} --shard {index}/{count} --out parts/{index}"));
    }
    sandbox
}

#[test]
fn merged_shards_give_exactly_the_unsharded_result() {
    for (campaign, count) in [(CAMPAIGN, 3), ("run bank-locks --nemesis crash --seeds 3", 5)] {
        let sandbox = shards(campaign, count);
        std::fs::rename(sandbox.path("parts"), sandbox.path("moved")).unwrap();
        assert_eq!(essence(sandbox.json("report moved moved/2")), essence(sandbox.json(campaign)));
        assert!(sandbox.read("misrule-out/merged/index.html").contains("class=\"diagram\""));
    }
}

#[test]
fn a_missing_shard_is_named_and_is_no_pass() {
    let merged = shards("run ping --seeds 30", 3).json("report parts/1 parts/3");
    assert_eq!(
        (&merged["verdict"], &merged["reasons"][0]),
        (&"unknown".into(), &"shard 2/3 is missing".into())
    );
}

#[test]
fn shards_of_other_campaigns_and_damaged_ones_are_refused() {
    let sandbox = shards("run ping --seeds 30", 2);
    for (change, what) in [
        ("--seeds 31", "seeds"),
        ("--seeds 30 --set requests=3", "parameters"),
        ("--seeds 30 --nemesis delay", "scripts"),
    ] {
        sandbox.json(&format!("run ping {change} --shard 2/2 --out other"));
        sandbox.refuses("report parts/1 other", &[&format!("differ in their {what}")]);
    }
    let summary = sandbox.read("parts/1/summary.json");
    sandbox.write("parts/1/summary.json", summary.replace("\"format\": 1", "\"format\": 2"));
    sandbox.refuses("report parts", &["format 2"]);
    sandbox.write("parts/1/summary.json", &summary[..200]);
    sandbox.refuses("report parts", &["summary.json:", "not a valid summary"]);
}

#[test]
fn each_ci_systems_numbering_gives_the_second_of_four_shards() {
    for variables in [
        "CI_NODE_INDEX=2 CI_NODE_TOTAL=4",
        "BUILDKITE_PARALLEL_JOB=1 BUILDKITE_PARALLEL_JOB_COUNT=4",
        "CIRCLE_NODE_INDEX=1 CIRCLE_NODE_TOTAL=4",
        "JOB_COMPLETION_INDEX=1 MISRULE_SHARDS=4",
        "SLURM_ARRAY_TASK_ID=1 SLURM_ARRAY_TASK_MIN=0 SLURM_ARRAY_TASK_COUNT=4",
        "SLURM_ARRAY_TASK_ID=3 SLURM_ARRAY_TASK_MIN=1 SLURM_ARRAY_TASK_MAX=7 SLURM_ARRAY_TASK_STEP=2 SLURM_ARRAY_TASK_COUNT=4",
    ] {
        let sandbox = Sandbox::new();
        let variables = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
        let output = sandbox
            .command("run ping --seeds 8 --shard auto --json")
            .env_clear()
            .envs(variables)
            .output()
            .unwrap();
        let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(summary["seeds"], serde_json::json!({ "start": 2, "end": 4 }));
    }
    Sandbox::new().refuses("run ping --shard 0/4", &["count from 1"]);
}

#[test]
fn a_commit_or_any_text_picks_seeds_of_its_own() {
    let sandbox = Sandbox::new();
    let seeds = |source: &str| {
        let output = sandbox
            .command(&format!("run ping --seeds 2@{source} --json"))
            .env("GITHUB_SHA", "ABC123")
            .output()
            .unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["seeds"].clone()
    };
    assert_eq!(seeds("commit"), seeds("abc123"));
    assert_ne!(seeds("abc123"), seeds("abc124"));
    assert_ne!(seeds("date")["start"], 0);
}

#[test]
fn github_gets_annotations_and_a_step_summary_in_which_text_stays_text() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        "name = \"<b>|[x](y)\\n::stop-commands::z\"\n[[fault]]\nkind = 'drop'\nrate = 0.2\n",
    );
    let mut command = sandbox.command("run e2pc --nemesis s.toml --seeds 50 --out out");
    let output = command
        .env("GITHUB_ACTIONS", "true")
        .env("GITHUB_STEP_SUMMARY", sandbox.path("step.md"))
        .output()
        .unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    let commands: Vec<_> =
        stdout.lines().filter(|line| line.trim_start().starts_with("::")).collect();
    assert!(
        commands.len() == 1
            && commands[0].starts_with("::error title=e2pc%3A atomicity is violated::"),
        "{stdout}"
    );
    assert_eq!(sandbox.read("step.md").trim_end(), sandbox.read("out/summary.md").trim_end());
    assert!(sandbox.read("step.md").contains(r"&lt;b\>\|\[x\](y)"));
}
