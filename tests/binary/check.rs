//! `misrule check`, on good, bad and malformed files.

use std::io::Write;

use serde_json::json;

use crate::sandbox::Sandbox;

const STALE: &str = "{:process 0, :type :invoke, :f :write, :value 1}
{:process 0, :type :ok, :f :write, :value 1}
{:process 1, :type :invoke, :f :read, :value nil}
{:process 1, :type :ok, :f :read, :value nil}
";

/// Operations run one after another: `f input`, or `f input => output`, or `f input => fail`.
fn edn(operations: &str) -> String {
    let events = operations.split(';').enumerate().map(|(process, operation)| {
        let (f, rest) = operation.trim().split_once(' ').unwrap();
        let (input, output) = rest.split_once(" => ").unwrap_or((rest, rest));
        let (kind, output) =
            if matches!(output, "fail" | "info") { (output, input) } else { ("ok", output) };
        let event =
            |kind, value| format!("{{:process {process} :type :{kind} :f :{f} :value {value}}}\n");
        event("invoke", input) + &event(kind, output)
    });
    events.collect()
}

#[test]
fn every_spelling_of_a_history_gets_one_verdict() {
    let lines = r#"{"process":0,"type":"invoke","f":"write","value":1,"node":{"a":[1.5e3]}}
{"process":"nemesis","type":"info","f":"start","value":"\"cut\""}
{"process":0,"type":"OK","f":"write","value":1}
{"process":1,"type":"invoke","f":"read"}
{"process":1,"type":"ok","f":"read","value":null}"#;
    let log = "INFO  jepsen.core - Worker 0 starting\nINFO  jepsen.util - 0\t:invoke\t:write\t1\n\
        INFO  jepsen.util - 0 :ok :write 1\nINFO  jepsen.util - :nemesis :info :start nil\n\n\
        INFO  jepsen.util - 1 :invoke :read nil\nINFO  jepsen.util - 1 :ok :read nil";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(STALE.as_bytes()).unwrap();
    let sandbox = Sandbox::new();
    for bytes in [
        format!("; a comment\n({})", STALE.replace('{', "#jepsen.history.Op{")).into_bytes(),
        format!("\u{feff}[{}]", STALE.replace('\n', "\r\n\r\n").replace(":ok", ":OK")).into_bytes(),
        format!("\u{feff}{STALE}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        gzip.finish().unwrap(),
        lines.into(),
        format!("[\n  {}]", lines.replace('\n', ",\n")).into_bytes(),
        log.into(),
    ] {
        sandbox.write("h", bytes);
        let found = sandbox.json("check h --model register");
        assert_eq!(
            (&found["anomalies"], &found["operations"]),
            (&json!(["not-linearizable"]), &json!(2))
        );
        assert_eq!(sandbox.json("check h -m register -c sequential")["verdict"], "holds");
    }
}

#[test]
fn every_model_accepts_one_history_and_rejects_its_twin() {
    let sandbox = Sandbox::new();
    for (model, history, good, bad, anomaly) in [
        ("cas-register --initial 0", "cas [0 2]; read nil => ?", "2", "0", "not-linearizable"),
        (
            "register --independent",
            "write [1 5]; read [2 nil] => [2 ?]",
            "nil",
            "5",
            "not-linearizable",
        ),
        ("multi-register", "txn [[:write :x 1]]; txn [[:read :x ?]]", "1", "2", "not-linearizable"),
        ("mutex", "acquire nil; ? nil", "release", "acquire", "not-linearizable"),
        ("queue", "enqueue 1; enqueue 2; dequeue nil => ?", "1", "2", "not-linearizable"),
        ("bank", "read nil => {0 5 1 5}; read nil => {0 ? 1 7}", "3", "4", "wrong-total"),
        ("bank", "read nil => {0 ? 1 5}", "0", "-1", "negative-value"),
        (
            "counter",
            "add 2; add -1 => info; add 5 => fail; read nil => ?",
            "1",
            "3",
            "out-of-bounds",
        ),
        ("set", "add 1; add 2 => info; read nil => #{?}", "1", "2", "lost"),
        ("set", "add 1; read nil => [1 ?]", "", "9", "unexpected"),
        ("set-full", "add 1 => info; read nil => [1]; read nil => [?]", "1", "", "lost"),
        ("set-full -c linearizable", "add 1; read nil => [?]; read nil => [1]", "1", "", "stale"),
        (
            "long-fork",
            "read [[:r 0 1] [:r 1 nil]]; read [[:r 1 1] [:r 0 ?]]",
            "1",
            "nil",
            "long-fork",
        ),
        ("unique-ids", "generate nil => [1 2]; generate nil => [1 ?]", "3", "2", "duplicate"),
        ("comments", "write 1; write 2; read nil => #{?}", "1", "2", "missed-earlier-write"),
        ("list-append", "txn [[:append 1 1]] => ?; txn [[:r 1 [1]]]", "info", "fail", "G1a"),
        (
            "list-append -c read-committed",
            "txn [[:append 1 1] [:append 1 2]]; txn [[:r 1 [1 ?]]]",
            "2",
            "",
            "G1b",
        ),
        ("list-append", "txn [[:append 1 1]]; txn [[:r 1 [1 ?]]]", "", "1", "duplicate-elements"),
        ("list-append", "txn [[:append 1 1] [:r 1 [?]]]", "1", "", "internal"),
        ("list-append", "txn [[:append 1 1]]; txn [[:r 1 [?]]]", "1", "", "G-single-realtime"),
        (
            "list-append -c read-uncommitted",
            "txn [[:append 1 1] [:append 2 1]]; txn [[:append 1 2] [:append 2 2]]; txn [[:r 1 [1 2]] [:r 2 [?]]]",
            "1 2",
            "2 1",
            "G0",
        ),
        (
            "rw-register -c read-committed",
            "txn [[:w 1 1] [:r 2 ?]]; txn [[:w 2 1] [:r 1 1]]",
            "nil",
            "1",
            "G1c",
        ),
        (
            "rw-register -c serializable",
            "txn [[:r 1 nil] [:w 2 1]]; txn [[:r 2 ?] [:w 1 1]]",
            "1",
            "nil",
            "G2-item",
        ),
        (
            "rw-register -c snapshot-isolation",
            "txn [[:r 1 nil] [:w 1 1]]; txn [[:r 1 ?] [:w 1 2]]",
            "1",
            "nil",
            "lost-update",
        ),
        (
            "rw-register -c snapshot-isolation",
            "txn [[:w 1 1]]; txn [[:w 2 1]]; txn [[:r 1 1] [:r 2 nil]]; txn [[:r 2 1] [:r 1 ?]]",
            "1",
            "nil",
            "G-nonadjacent",
        ),
        (
            "rw-register",
            "txn [[:w 1 1]]; txn [[:w 1 2]]; txn [[:r 1 ?]]",
            "2",
            "1",
            "G-single-realtime",
        ),
    ] {
        sandbox.write("good", edn(&history.replace('?', good)));
        sandbox.write("bad", edn(&history.replace('?', bad)));
        assert_eq!(
            sandbox.json(&format!("check good -m {model}"))["verdict"],
            "holds",
            "{history}"
        );
        assert_eq!(
            sandbox.json(&format!("check bad -m {model}"))["anomalies"][0],
            anomaly,
            "{history}"
        );
    }
}

#[test]
fn a_stale_read_among_thousands_has_a_short_witness_and_a_report() {
    let operation = |n| match n {
        7001 => "read nil => 6000".to_owned(),
        _ if n % 2 == 1 => format!("read nil => {}", n - 1),
        _ => format!("write {n}"),
    };
    let history = edn(&(0..10_000).map(operation).collect::<Vec<_>>().join(";"));
    let sandbox = Sandbox::new();
    sandbox.write("history.edn", &history);
    let found = sandbox.json("check history.edn -m register --out .");
    let values: Vec<_> =
        found["witness"].as_array().unwrap().iter().map(|op| &op["value"]).collect();
    assert_eq!(values, [6000, 7000, 6000]);
    assert!(sandbox.read("index.html").contains("process 7001"));
    assert_eq!(sandbox.read("history.edn"), history);
    for budget in ["--max-steps 100", "--max-memory 0"] {
        assert_eq!(
            sandbox.json(&format!("check history.edn -m register {budget}"))["verdict"],
            "unknown"
        );
    }
}

#[test]
fn a_bad_file_is_refused_by_line_and_the_others_are_still_checked() {
    let sandbox = Sandbox::new();
    sandbox.write("stale", STALE);
    for (text, place, cause) in [
        (" \n".to_owned(), "bad:1:", "empty"),
        (STALE[..STALE.len() - 5].to_owned(), "bad:4:", "truncated"),
        (format!("[{STALE}"), "bad:5:", "truncated"),
        (STALE.replacen(":invoke", ":ok", 1), "bad:1:", "no invocation"),
        (STALE.replace(":read", ":pop"), "bad:3:", "no `pop`"),
        (format!("{STALE}{{:value {}", "[".repeat(100_000)), "bad:5:", "nested"),
        (r#"{"type" "ok"}"#.to_owned(), "bad:1:", "expected `:`"),
        ("INFO  jepsen.util - 0 :invoke :read nil\nINFO  jeps".to_owned(), "bad:2:", "whole line"),
    ] {
        sandbox.write("bad", text);
        sandbox.refuses("check bad stale -m register", &[place, cause]);
        assert!(sandbox.run("check bad stale -m register").stdout.contains("stale: violated"));
    }
    sandbox.refuses("check stale -m register -c serializable", &["no level"]);
}

#[test]
fn a_history_with_nothing_to_examine_holds_with_a_warning() {
    let sandbox = Sandbox::new();
    for text in [edn("write 1 => fail"), "{:process :nemesis :type :info :f :start}".to_owned()] {
        sandbox.write("h", text);
        let ran = sandbox.run("check h -m register");
        assert!(ran.status == 0 && ran.stderr.contains("nothing was examined"), "{}", ran.stderr);
    }
}

#[test]
fn logged_commits_are_judged_for_atomicity_and_deadlines() {
    let log = r#"{"time":0,"node":"a","event":"enlist","txn":"t-1","voters":["b"]}
{"time":1000000,"node":"b","event":"vote","txn":"t-1","vote":"yes"}
{"time":2000000,"node":"a","event":"decide","txn":"t-1","decision":"commit"}
{"time":9000000,"node":"b","event":"decide","txn":"t-1","decision":"commit"}"#;
    let sandbox = Sandbox::new();
    sandbox.write("good", log);
    sandbox.write("split", log.replacen("commit", "abort", 1));
    assert_eq!(sandbox.json("check good -m commit --deadline 8ms")["verdict"], "holds");
    assert_eq!(
        sandbox.json("check good -m commit --deadline 7ms")["anomalies"],
        json!(["deadline"])
    );
    let split = sandbox.json("check split -m commit");
    assert!(
        split["explanation"].as_str().unwrap().contains("b committed transaction t-1"),
        "{split}"
    );
}

#[test]
fn a_simulated_run_exports_a_history_with_its_own_verdict() {
    let sandbox = Sandbox::new();
    sandbox.json("run paxos-kv --nemesis chaos --seeds 20 --out out");
    let found = sandbox.json("check out/history.edn -m cas-register --independent");
    assert!(found["verdict"] == "holds" && found["operations"].as_u64() > Some(5), "{found}");
}
