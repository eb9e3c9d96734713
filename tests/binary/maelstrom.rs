//! `misrule maelstrom test`, on the nodes in examples/maelstrom-nodes and on shell scripts.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::sandbox::Sandbox;

/// `cargo test` builds the example, but `cargo test --test binary` does not.
static NODES: LazyLock<String> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_BIN_EXE_misrule")).parent().unwrap();
    let path = folder.join("examples/maelstrom-nodes");
    if !path.exists() {
        let mut build = Command::new(env!("CARGO"));
        build.args(["build", "--example", "maelstrom-nodes"]);
        assert!(
            build
                .args(folder.ends_with("release").then_some("--release"))
                .status()
                .unwrap()
                .success()
        );
    }
    shlex::try_quote(path.to_str().unwrap()).unwrap().into_owned()
});

const ANSWER_INIT: &str = r#"read line
echo '{"src":"n0","dest":"c1","body":{"type":"init_ok","in_reply_to":1}}'"#;
const ONE_NODE: &str = "maelstrom test -w echo --node-count 1 --time-limit 1 --bin sh node";

fn test(sandbox: &Sandbox, workload: &str, bug: &str, options: &str) -> Value {
    let start =
        format!("maelstrom test -w {workload} --node-count 3 --recovery-time 0.5 {options}");
    sandbox.json(&format!("{start} --bin {} {workload} {bug}", *NODES))
}

fn with_script(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("node", script);
    sandbox
}

fn eventually(mut is_true: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_true() {
        if start.elapsed() > Duration::from_secs(20) {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

#[test]
fn in_each_workload_a_right_node_passes_and_a_wrong_one_fails() {
    for (workload, options) in [
        ("echo", "--nemesis pause"),
        ("unique-ids", "--nemesis kill"),
        ("broadcast", "--nemesis partition --topology line"),
        ("g-set", "--nemesis message-loss,duplicate,delay"),
        ("g-counter", "--nemesis partition"),
        ("pn-counter", "--latency 20 --latency-dist exponential"),
        ("lin-kv", "--nemesis kill"),
        ("txn-list-append", "--latency 10"),
        ("txn-rw-register", "--latency 10 --latency-dist uniform"),
        ("kafka", "--latency 10"),
    ] {
        let sandbox = Sandbox::new();
        let options =
            format!("{options} --time-limit 3 --rate 100 --concurrency 3n --shrink-time 0");
        let right = test(&sandbox, workload, "", &options);
        assert_eq!(right["verdict"], "holds", "{workload}: {right:#}");
        let wrong = test(&sandbox, workload, "bug", &options);
        assert_eq!(wrong["failures"][0]["property"], "consistency", "{workload}: {wrong:#}");
        assert!(sandbox.read("store/latest/results.edn").ends_with(":valid? false}\n"));
    }
}

#[test]
fn plain_nodes_run_in_real_time_and_leave_maelstroms_files() {
    let sandbox = Sandbox::new();
    let options = "--real-time --time-limit 1 --rate 100 --nemesis partition";
    let summary = test(&sandbox, "broadcast", "", options);
    assert_eq!([&summary["verdict"], &summary["engine"]], ["holds", "live"]);
    assert!(summary["faults"]["partition"]["effective"].as_u64() > Some(0));
    let results = sandbox.read("store/latest/results.edn");
    for key in [":msgs-per-op ", ":stable-latencies {0 ", ":replayable? false"] {
        assert!(results.contains(key), "{results}");
    }
    assert_eq!(sandbox.read("store/latest/node-logs/n2.log"), "n2 has started\n");
    assert_eq!(sandbox.run("check store/latest/history.edn --model set-full").status, 0);
}

#[test]
fn a_killed_process_forgets_its_count() {
    let sandbox = Sandbox::new();
    let options = "--real-time --time-limit 3 --rate 100 --nemesis kill --nemesis-interval 0.4";
    assert_eq!(test(&sandbox, "unique-ids", "bug", options)["failures"][0]["kind"], "duplicate");
}

#[test]
fn a_paused_process_is_stopped_and_continued() {
    let wait = "trap 'echo continued >&2' CONT; while :; do read line; done";
    let sandbox = with_script(&format!("{ANSWER_INIT}\n{wait}"));
    sandbox.run(&format!("{ONE_NODE} -w lin-kv --concurrency 1 --nemesis pause"));
    assert!(sandbox.read("store/latest/node-logs/n0.log").contains("continued"));
}

#[test]
fn a_failure_in_virtual_time_is_shrunk_and_replayed_only_with_a_named_program() {
    let sandbox = Sandbox::new();
    let summary = test(&sandbox, "unique-ids", "bug", "--nemesis kill --time-limit 30");
    let failure = &summary["failures"][0];
    assert_eq!(failure["faults"], 1, "{failure}");
    let file = failure["file"].as_str().unwrap();
    sandbox.refuses(&format!("replay {file}"), &["--bin"]);
    let replay = format!("replay {file} --json --bin {} -- unique-ids", *NODES);
    let again: Value = sandbox.run(&format!("{replay} bug")).stdout.parse().unwrap();
    assert_eq!(again["failures"][0]["explanation"], failure["explanation"]);
    assert_eq!(again["warnings"], serde_json::json!([]));
    assert!(sandbox.read("misrule-out/replay/junit.xml").contains(" -- unique-ids bug"));
    assert_eq!(sandbox.run(&replay).status, 0);
}

#[test]
fn refusals_are_unavailable_and_never_a_pass() {
    let refuse = r#"n=0; while read line; do n=$((n + 1))
echo '{"src":"n0","dest":"c0","body":{"type":"error","code":11,"in_reply_to":'$n'}}'; done"#;
    let sandbox = with_script(&format!("{ANSWER_INIT}\n{refuse}"));
    assert_eq!(sandbox.json(ONE_NODE)["verdict"], "unknown");
    let summary = sandbox.json(&format!("{ONE_NODE} --availability total"));
    assert_eq!(summary["failures"][0]["property"], "availability");
}

#[test]
fn bad_programs_and_options_are_refused() {
    let sandbox = with_script(&format!("{ANSWER_INIT}; sleep 60"));
    sandbox.write("text", "hello");
    sandbox.refuses("maelstrom test --bin ./absent", &["absent", "no such program"]);
    sandbox.refuses("maelstrom test --bin text", &["not executable"]);
    sandbox.refuses(&format!("{ONE_NODE} --rate 0"), &["--rate"]);
    sandbox.refuses(&format!("{ONE_NODE} --nemesis kil"), &["did you mean `kill`"]);
    sandbox.refuses(&format!("{ONE_NODE} --nemesis clock-skew"), &["virtual time"]);
}

#[test]
fn a_node_that_breaks_the_protocol_is_named_with_its_line_and_log() {
    let opt_in =
        r#"echo '{"src":"n0","dest":"misrule","body":{"type":"virtual_time","version":1}}'"#;
    let reply =
        r#"read line; echo '{"src":"n0","dest":"c0","body":{"type":"echo_ok","in_reply_to":1}}'"#;
    let cases = [
        ("echo Starting up".to_owned(), "malformed-output", "`Starting up`"),
        (format!("{ANSWER_INIT}; exit 3"), "exit", "status: 3"),
        (String::new(), "no-init", "`init`"),
        (ANSWER_INIT.to_owned(), "stopped-reading", "unread"),
        (format!("{ANSWER_INIT}; {reply}"), "malformed-reply", "lacks `echo`"),
        (
            format!(r#"{ANSWER_INIT}; yes '{{"src":"n0","dest":"c0","body":{{}}}}'"#),
            "flood",
            "lines",
        ),
        ("cat /dev/zero".to_owned(), "flood", "16 MiB"),
        (opt_in.to_owned(), "never-done", "`done`"),
    ];
    let cases = cases.map(|(script, kind, words)| {
        (with_script(&format!("echo last words >&2; sleep 0.2\n{script}\nsleep 60")), kind, words)
    });
    std::thread::scope(|scope| {
        for (sandbox, kind, words) in &cases {
            scope.spawn(move || {
                let summary = sandbox.json(ONE_NODE);
                let failure = &summary["failures"][0];
                let text = failure["explanation"].as_str().unwrap_or_else(|| panic!("{kind}"));
                assert_eq!(failure["kind"], *kind, "{text}");
                assert!(text.starts_with("n0 ") && text.contains(words), "{text}");
                assert!(text.ends_with("last words"), "{text}");
            });
        }
    });
}

#[test]
fn no_process_outlives_the_harness() {
    for signal in ["INT", "KILL"] {
        let sandbox = with_script(&format!(
            "sleep 600 & echo $$ $! >&2\n{ANSWER_INIT}\ncat >/dev/null; wait"
        ));
        let mut harness = sandbox.command(&format!("{ONE_NODE} --time-limit 600 --log-stderr"));
        let console = std::fs::File::create(sandbox.path("console")).unwrap();
        let mut harness = harness.stdout(Stdio::null()).stderr(console).spawn().unwrap();
        assert!(eventually(|| sandbox.read("console").ends_with('\n')));
        let pids: Vec<_> =
            sandbox.read("console").split_whitespace().skip(1).map(String::from).collect();
        let is_alive = |pid: &String| {
            let probe = format!("kill -0 {pid} && ! grep -qs '^State:.Z' /proc/{pid}/status");
            Command::new("sh").args(["-c", &probe]).output().unwrap().status.success()
        };
        assert!(pids.len() == 2 && pids.iter().all(is_alive));
        Command::new("sh")
            .args(["-c", &format!("kill -s {signal} {}", harness.id())])
            .status()
            .unwrap();
        assert_eq!(harness.wait().unwrap().code(), (signal == "INT").then_some(2));
        assert!(eventually(|| !pids.iter().any(is_alive)), "{signal}");
    }
}
