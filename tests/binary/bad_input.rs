//! Mistakes in arguments and scripts.

use crate::sandbox::Sandbox;

const SAMPLE: &str = r#"description = "Lose a commit, then crash the coordinator and keep splitting the network"

[[fault]]
kind = "drop"
message = "Commit"
nth = 1

[[fault]]
kind = "crash"
target = "coordinator"
on = { receive = "Yes" }
for = "100ms..2s"

[[fault]]
kind = "partition"
shape = "halves"
every = "10%..30%"
for = "5%..20%"
"#;

#[test]
fn an_unknown_name_gets_the_nearest_choice() {
    let sandbox = Sandbox::new();
    for (arguments, nearest) in [
        ("run paxos", "paxos-kv"),
        ("list bank-lock", "bank-locks"),
        ("run 2pc --nemesis choas", "chaos"),
        ("run 2pc --set participant=3", "participants"),
        ("run 2pc --set bug=vote-before-lag", "vote-before-log"),
        ("run 2pc --check atomic", "atomicity"),
    ] {
        sandbox.refuses(arguments, &[&format!("did you mean `{nearest}`?")]);
    }
}

#[test]
fn bad_values_are_refused_before_anything_runs() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    for (arguments, cause) in [
        ("run 2pc --seeds 5..5", "no seeds"),
        ("run 2pc --jobs 0", "--jobs"),
        ("run 2pc --engine turmol", "turmoil"),
        ("run 2pc --set participants=0", "at least 1"),
        ("run 2pc --set participants=99999999999", "limit of 10000"),
        ("run 2pc --nemesis gone.toml", "gone.toml"),
        ("run 2pc --nemesis file", "no `[[fault]]`"),
        ("run 2pc --out file", "cannot write"),
        ("replay 2pc", "--seed"),
    ] {
        sandbox.refuses(arguments, &[cause]);
    }
}

#[test]
fn a_mistake_in_a_script_is_named_with_its_file_and_line() {
    let sandbox = Sandbox::new();
    for (right, wrong, line, nearest) in [
        ("\"coordinator\"", "\"cordinator\"", 10, "`coordinator`?"),
        ("\"Commit\"", "\"Comit\"", 5, "`Commit`?"),
        ("\"Yes\"", "\"Yess\"", 11, "`Yes`?"),
        ("shape", "shap", 16, "`shape`?"),
        ("10%..30%", "1ns", 17, "more than 100000 times"),
    ] {
        sandbox.write("s.toml", SAMPLE.replace(right, wrong));
        sandbox.refuses("run 2pc --nemesis s.toml", &[&format!("s.toml:{line}:"), nearest]);
    }
}

#[test]
fn a_script_means_the_same_however_it_was_saved() {
    let sandbox = Sandbox::new();
    let digest = |bytes: Vec<u8>| {
        sandbox.write("s.toml", bytes);
        sandbox.json("run 2pc --nemesis s.toml --seeds 50")["digest"].clone()
    };
    let plain = digest(SAMPLE.into());
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    assert_eq!(digest(windows.encode_utf16().flat_map(u16::to_le_bytes).collect()), plain);
    assert_eq!(
        digest(SAMPLE.replace("crash", "CRASH").replace("100ms..2s", "0.1 s .. 2000 ms").into()),
        plain
    );
}

#[test]
fn strict_turns_a_fault_that_never_acted_into_unknown() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", SAMPLE);
    let run = "run 2pc --nemesis s.toml --check atomicity --seeds 50";
    let lenient = sandbox.run(run);
    assert!(
        lenient.status == 0 && lenient.stderr.contains("never took effect: drop Commit"),
        "{}",
        lenient.stderr
    );
    assert_eq!(sandbox.json(&format!("{run} --strict"))["verdict"], "unknown");
}
