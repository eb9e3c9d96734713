//! `commit-db` at the study's top load, on one thread, against real time and against a longer run.
//!
//! Each figure is of a whole process, with its checks and report, as GNU `time` sees it.

use std::process::Command;

use tabled::builder::Builder;
use tabled::settings::Style;

/// Simulated seconds, processor seconds, and peak megabytes.
fn measure(locks: &str, seconds: u64) -> (f64, f64, f64) {
    let out = tempfile::tempdir().expect("a temporary folder");
    let settings =
        format!("--seeds 1..2 --set mpl=200 --set locks={locks} --set duration={seconds}s");
    let output = Command::new("time")
        .args(["-f", "%U %S %M", env!("CARGO_BIN_EXE_misrule")])
        .args(format!("run commit-db --jobs 1 --json {settings} --out").split(' '))
        .arg(out.path())
        .output()
        .expect("GNU time is installed");
    let summary: serde_json::Value = serde_json::from_slice(&output.stdout).expect("a summary");
    assert_eq!(summary["verdict"], "holds");
    let usage = String::from_utf8_lossy(&output.stderr);
    let usage: Vec<f64> = usage.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    // A campaign makes its first run twice, to check determinism, and its summary counts one.
    let simulated = 2.0 * summary["simulated_ms"].as_f64().expect("the simulated time") / 1000.0;
    (simulated, usage[0] + usage[1], usage[2] / 1024.0)
}

fn main() {
    let mut table = Builder::new();
    table.push_record(["locks", "times real time", "peak memory", "200 s over 20 s"]);
    for locks in ["formula", "real"] {
        let (_, short, _) = measure(locks, 20);
        let (simulated, long, megabytes) = measure(locks, 200);
        table.push_record([
            locks.to_owned(),
            format!("{:.0}", simulated / long),
            format!("{megabytes:.0} MB"),
            format!("{:.1}", long / short),
        ]);
    }
    println!("{}", table.build().with(Style::markdown()));
}
