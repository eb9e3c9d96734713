//! However a command ends, its status and every file agree, and none is greener than the truth.

use std::process::Stdio;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;

use crate::sandbox::Sandbox;

const GOOD: &str = "run 2pc --nemesis crash --check atomicity --seeds 200";
const BAD: &str =
    "run 2pc --nemesis crash --check atomicity --seeds 200 --set bug=vote-before-log --no-shrink";

fn with_scripts() -> Sandbox {
    let sandbox = Sandbox::new();
    for file in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/results")).unwrap()
    {
        let file = file.unwrap();
        sandbox.write(file.file_name().to_str().unwrap(), std::fs::read(file.path()).unwrap());
    }
    sandbox
}

/// The verdict that all four files of a folder give.
#[track_caller]
fn verdict(sandbox: &Sandbox, folder: &str) -> String {
    let read = |name| sandbox.read(&format!("{folder}/{name}"));
    let summary: Value = serde_json::from_str(&read("summary.json")).unwrap();
    let (verdict, junit) = (summary["verdict"].as_str().unwrap(), read("junit.xml"));
    let in_junit = match (junit.contains("<failure "), junit.contains("<error ")) {
        (true, _) => "violated",
        (false, true) => "unknown",
        (false, false) => "holds",
    };
    assert_eq!(in_junit, verdict, "{junit}");
    assert!(read("summary.md").lines().next().unwrap().ends_with(&format!(": {verdict}")));
    assert!(read("index.html").contains(&format!(": {verdict}</title>")));
    verdict.to_owned()
}

#[test]
fn a_late_fault_does_not_excuse_an_earlier_missed_deadline() {
    let run = "run ct2pc --set worst-case=true --set cpu-period=45ms --set vote-times=2ms --set bug=tight-decision \
               --seeds 200 --no-shrink --nemesis skew.toml --nemesis late-crash.toml";
    assert_eq!(with_scripts().json(run)["failures"][0]["property"], "deadline");
}

#[test]
fn a_summary_does_not_hide_the_shards_below_it() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{GOOD} --out res"));
    for it in 1..=2 {
        _ = sandbox.json(&format!("{BAD} --shard {it}/2 --out res/{it}"));
    }
    sandbox.refuses("report res", &["is not the campaign of"]);
    for merge in ["report res --out res", "report res --out res", "report res"] {
        assert_eq!(sandbox.json(merge)["verdict"], "violated");
    }
}

#[test]
fn a_merge_is_as_strict_as_its_run() {
    let sandbox = with_scripts();
    let run = "run 2pc --nemesis half-idle.toml --check atomicity --seeds 50 --strict --out s";
    for command in [run, "report s --out m", "report m"] {
        assert_eq!(sandbox.run(command).status, 2, "{command}");
    }
}

#[test]
fn a_case_is_not_met_if_a_whole_script_never_acted() {
    let ran = with_scripts().run("suite idle-suite.toml");
    assert!(
        ran.status == 1 && ran.stdout.contains("no run was affected by the script"),
        "{}",
        ran.stdout
    );
}

#[test]
fn nothing_green_outlives_a_command_that_is_refused_or_killed() {
    let sandbox = Sandbox::new();
    for mistake in ["--set nonsense=1", "--seeds many", "--nemesis absent.toml"] {
        sandbox.json(&format!("{GOOD} --out g"));
        assert_eq!(sandbox.run(&format!("{BAD} --out g {mistake}")).status, 254);
        assert_eq!(verdict(&sandbox, "g"), "unknown");
    }
    sandbox.json(&format!("{GOOD} --out g"));
    let mut endless = sandbox.command("run ping --seeds 999999999 -j 1 --out g").spawn().unwrap();
    while !std::fs::read_to_string(sandbox.path("g/summary.json"))
        .is_ok_and(|it| it.contains("999999999"))
    {
        std::thread::sleep(Duration::from_millis(5));
    }
    // A second command waits for the folder.
    let mut second = sandbox.command(&format!("{BAD} --out g"));
    let mut second = second.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut notice = String::new();
    std::io::BufRead::read_line(
        &mut std::io::BufReader::new(second.stderr.as_mut().unwrap()),
        &mut notice,
    )
    .unwrap();
    let during = verdict(&sandbox, "g");
    endless.kill().and_then(|()| endless.wait()).unwrap();
    assert_eq!(second.wait().unwrap().code(), Some(1));
    assert!(notice.contains("another command writes here"), "{notice}");
    assert_eq!([during, verdict(&sandbox, "g")], ["unknown", "violated"]);
}

#[cfg(target_os = "linux")]
fn limited(sandbox: &Sandbox, limit: &str, arguments: &str) -> (Option<i32>, String) {
    let script = format!("trap '' XFSZ; ulimit {limit}; exec \"$0\" {arguments} 2>&1");
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_misrule")]).current_dir(sandbox.path(""));
    let output = shell.output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

#[cfg(target_os = "linux")]
#[test]
fn with_no_room_for_files_the_verdict_and_seed_are_printed_and_nothing_green_stays() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{GOOD} --out g"));
    let (status, text) = limited(&sandbox, "-f 0", &format!("{BAD} --out g"));
    assert!(
        status == Some(254) && text.contains("Verdict: violated") && text.contains("first by seed"),
        "{text}"
    );
    assert!(
        ["summary.json", "junit.xml", "summary.md", "index.html"]
            .iter()
            .all(|it| !sandbox.path("g").join(it).exists())
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_that_would_exhaust_the_memory_is_refused() {
    let (status, text) =
        limited(&Sandbox::new(), "-v 1500000", "run paxos-kv --set servers=3000 -j 2");
    assert!(status == Some(254) && text.contains("MiB of memory"), "{status:?} {text}");
}

#[test]
fn a_file_that_cannot_be_replayed_is_a_gap_in_every_result() {
    let sandbox = Sandbox::new();
    let file = sandbox.json(&format!("{BAD} --out b"))["failures"][0]["file"].clone();
    sandbox.write("b/failures/cut.json", &sandbox.read(file.as_str().unwrap())[..90]);
    sandbox.refuses("replay b/failures --set bug=none --out r", &["cut.json"]);
    assert_eq!(verdict(&sandbox, "r"), "unknown");
}

#[test]
fn a_grid_leaves_no_point_of_an_earlier_one() {
    let sandbox = Sandbox::new();
    sandbox.json("run ping --seeds 2 --vary nodes=2,3,4 --out g");
    sandbox.json("run ping --seeds 2 --vary nodes=2,3 --out g");
    assert!(sandbox.path("g/points/2").exists() && !sandbox.path("g/points/3").exists());
    sandbox.json("run ping --seeds 2 --out g");
    assert!(!sandbox.path("g/points").exists() && !sandbox.path("g/measurements.csv").exists());
}

#[test]
fn a_history_that_is_checked_into_its_own_folder_is_kept() {
    let sandbox = Sandbox::new();
    sandbox.json("run paxos-kv --seeds 1 --out out");
    let history = sandbox.read("out/history.edn");
    sandbox.run("check out/history.edn --model cas-register --independent --out out");
    assert_eq!(sandbox.read("out/history.edn"), history);
}

#[test]
fn a_time_budget_says_how_far_the_sweep_got() {
    let summary = Sandbox::new().json("run ping --seeds 4000000000 --time-budget 200ms");
    let expected =
        format!("the time budget ended the sweep after {} of 4000000000 seeds", summary["runs"]);
    assert_eq!(summary["warnings"], serde_json::json!([expected]));
}

#[test]
fn crashes_reach_the_last_steps_of_a_run() {
    let run = "run 2pc --nemesis crash --check atomicity --set bug=send-before-log --no-shrink";
    assert_eq!(Sandbox::new().json(run)["failures"][0]["property"], "atomicity");
}

/// Deletes, cuts or alters one of a shard's files.
fn damage(sandbox: &Sandbox, folder: &str, random: &mut StdRng) {
    let files = walkdir::WalkDir::new(sandbox.path(folder)).sort_by_file_name().into_iter();
    let files = files.map(|it| it.unwrap().into_path());
    let files: Vec<_> = files.filter(|it| it.extension().is_some_and(|it| it == "json")).collect();
    let Some(path) = files.get(random.random_range(0..files.len().max(1))) else { return };
    let text = std::fs::read_to_string(path).unwrap();
    let changed = match random.random_range(0..5) {
        0 => return std::fs::remove_file(path).unwrap(),
        1 => text[..text.floor_char_boundary(random.random_range(0..=text.len()))].to_owned(),
        2 => text.replace("\"violated\"", "\"holds\"").replace("\"met\": false", "\"met\": true"),
        3 => text.replacen("\"strict\": true", "\"strict\": false", 1),
        _ => text.replacen("\"effective\": 0", "\"effective\": 7", 1),
    };
    std::fs::write(path, changed).unwrap();
}

#[test]
fn no_split_retry_merge_or_damage_is_greener_than_the_unsharded_command() {
    let commands = [
        "run 2pc --nemesis crash --check atomicity --seeds 60",
        "run 2pc --nemesis crash --check atomicity --seeds 150 --set bug=vote-before-log --no-shrink",
        "run 2pc --nemesis half-idle.toml --check atomicity --seeds 9 --strict",
        "run 2pc --nemesis idle.toml --seeds 3",
        "run 2pc --nemesis crash --check atomicity --seeds 150 --vary bug=none,vote-before-log --no-shrink",
        "run ping --seeds 7 --vary nodes=2,3",
        "suite idle-suite.toml two.toml --no-shrink",
        "suite two.toml",
    ];
    for seed in 0..6 * commands.len() {
        let (random, command) =
            (&mut StdRng::seed_from_u64(seed as u64), commands[seed % commands.len()]);
        let sandbox = with_scripts();
        let case =
            |id| format!("[[case]]\nid = '{id}'\nworkload = 'ping'\nseeds = 2\nexpect = 'holds'\n");
        sandbox.write("two.toml", case("b") + &case("c"));
        let judged = |command: &str, folder: &str| {
            let (status, verdict) = (
                sandbox.run(&format!("{command} --out {folder}")).status,
                verdict(&sandbox, folder),
            );
            let fits = ["holds", "violated", "unknown"]
                .get(status as usize)
                .map_or(verdict != "holds", |it| *it == verdict);
            assert!(fits, "seed {seed}: {command} exits {status}, and its files say {verdict}");
            verdict
        };
        let whole = judged(command, "whole");
        let (count, mut is_intact) = (random.random_range(1..=4), true);
        for index in 1..=count {
            let tries = [0, 1, 1, 1, 1, 1, 2, 2][random.random_range(0..8)];
            is_intact &= tries > 0;
            for folder in (0..tries).map(|it| format!("parts/{index}-{it}")) {
                judged(&format!("{command} --shard {index}/{count}"), &folder);
                if random.random_ratio(1, 4) {
                    damage(&sandbox, &folder, random);
                    is_intact = false;
                }
            }
        }
        judged("run ping --seeds 1", "merged");
        judged("run ping --seeds 1", "again");
        for merged in [judged("report parts", "merged"), judged("report merged", "again")] {
            assert!(
                merged == whole || (!is_intact && merged == "unknown"),
                "seed {seed}: {merged}, not {whole}"
            );
        }
    }
}

/// Commands that have no shards, in a drawn order in one folder. Some are refused, and some results are damaged.
#[cfg(unix)]
#[test]
fn no_order_merge_or_damage_makes_a_check_or_a_maelstrom_test_greener() {
    let echo = "maelstrom test -w echo --node-count 1 --time-limit 1 --rate 20 --shrink-time 0";
    let echo = |rest: &str| format!("{echo} --out out --bin {} {rest}", *crate::maelstrom::NODES);
    let check = |rest: &str| format!("check --out out --model register {rest}");
    let commands = [
        (check("good.jsonl"), 0),
        (check("good.jsonl stale.jsonl"), 1),
        ("check --out out --model set unread.jsonl".to_owned(), 2),
        (check("good.jsonl cut.jsonl"), 254),
        (check("good.jsonl --max-steps many"), 254),
        (echo("echo"), 0),
        (echo("echo bug"), 1),
        (echo("echo").replace("--rate 20", "--rate fast"), 254),
        ("maelstrom test -w echo --node-count 1 --out out --bin ./absent".to_owned(), 254),
    ];
    let sandbox = Sandbox::new();
    let history = |read: u32| {
        let steps = [
            ("invoke", "write", 1),
            ("ok", "write", 1),
            ("invoke", "read", 0),
            ("ok", "read", read),
        ];
        let line = |(kind, f, value)| {
            format!(
                "{{\"process\": 0, \"type\": \"{kind}\", \"f\": \"{f}\", \"value\": {value}}}\n"
            )
        };
        steps.map(line).concat()
    };
    sandbox.write("good.jsonl", history(1));
    sandbox.write("stale.jsonl", history(2));
    let adds = history(1).replace("write", "add");
    sandbox.write("unread.jsonl", adds.lines().take(2).collect::<Vec<_>>().join("\n"));
    sandbox.write("cut.jsonl", history(1).replacen('}', "", 1));
    let random = &mut StdRng::seed_from_u64(1);
    for round in 0..4 * commands.len() {
        // Half come after a command that has passed, whose files must not outlive them.
        if random.random_ratio(1, 2) {
            assert_eq!(sandbox.run(&commands[5 * random.random_range(0..2)].0).status, 0);
        }
        let (command, status) = &commands[round % commands.len()];
        assert_eq!(sandbox.run(command).status, *status, "{command}");
        let whole = verdict(&sandbox, "out");
        assert_eq!(whole, ["holds", "violated", "unknown"][(*status).min(2) as usize], "{command}");
        let is_green = |path: &str| {
            let text = std::fs::read_to_string(sandbox.path(path));
            text.is_ok_and(|text| text.trim_end().ends_with(":valid? true}"))
        };
        assert_eq!(is_green("out/results.edn"), command == &commands[5].0, "{command}");
        if command.starts_with("maelstrom") {
            assert_eq!(is_green("store/latest/results.edn"), *status == 0, "{command}");
        }
        let is_intact = random.random_ratio(1, 2);
        if !is_intact {
            damage(&sandbox, "out", random);
        }
        sandbox.json("run ping --seeds 1 --out merged");
        let status = sandbox.run("report out --out merged").status;
        let merged = verdict(&sandbox, "merged");
        // What `check` writes has no seeds to merge by, and is refused.
        let may_be_unknown = !is_intact || command.starts_with("check");
        assert!(merged == whole || (may_be_unknown && merged == "unknown"), "{command}: {merged}");
        assert_eq!(status == 0, merged == "holds", "{command}");
    }
}
