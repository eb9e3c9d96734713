//! The files and JSON that other programs rely on.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

#[test]
fn a_run_writes_its_summary_junit_and_report() {
    let sandbox = Sandbox::new();
    let printed = sandbox.json("run 2pc --nemesis crash --out out");
    assert_eq!(serde_json::from_str::<Value>(&sandbox.read("out/summary.json")).unwrap(), printed);
    assert_eq!(
        (&printed["format"], &printed["engine"], &printed["runs"]),
        (&json!(1), &json!("native"), &json!(1000))
    );
    assert!(printed["faults"]["crash"]["effective"].as_u64() > Some(0));
    assert!(sandbox.read("out/junit.xml").contains("<failure message=\"participant-"));
    assert!(sandbox.read("out/index.html").contains("had to finish the decision"));
}

#[test]
fn a_scripts_name_stays_text_everywhere() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        "name = \"<img src=x>\\u001b[2J\"\n[[fault]]\nkind = 'duplicate'\nnth = 999\n",
    );
    let ran = sandbox.run("run 2pc --nemesis s.toml --seeds 1 --out out");
    assert!(ran.stdout.contains("<img src=x>") && !(ran.stdout + &ran.stderr).contains('\u{1b}'));
    assert!(
        !sandbox.read("out/index.html").contains("<img src=x")
            && !sandbox.read("out/junit.xml").contains("<img")
    );
}

#[test]
fn list_gives_parameters_properties_and_bugs() {
    let workload = &Sandbox::new().json("list paxos-kv")["workloads"][0];
    assert_eq!(workload["bugs"], json!(["stale-read", "no-sync"]));
    assert_eq!(
        (&workload["parameters"]["duration"], &workload["properties"][0]),
        (&json!("600ms"), &json!("consistency"))
    );
}

#[cfg(unix)]
#[test]
fn an_interrupt_writes_the_results_so_far_as_unknown() {
    use std::process::{Command, Stdio};
    let sandbox = Sandbox::new();
    let mut child = sandbox
        .command("run ping --seeds 999999999 --out out")
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    while !sandbox.path("out").exists() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(child.wait().unwrap().code(), Some(2));
    assert!(sandbox.read("out/summary.json").contains("interrupted"));
}

#[test]
fn completions_know_the_options_and_a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::new();
    assert!(sandbox.run("completions bash").stdout.contains("--nemesis"));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = sandbox.command("replay ping --seed 0").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
}
