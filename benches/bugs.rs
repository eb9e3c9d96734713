//! How soon each search strategy finds each planted bug in the catalogue, under `chaos`.
//!
//! Arguments select the bugs whose `workload/bug` contains one of them. `MISRULE` names another binary,
//! and `HUNT_SECONDS` another processor time than 600 s for a search to give up after.

#[path = "common/cpu.rs"]
mod cpu;

use std::process::Command;
use std::thread;

use serde_json::Value;

const STRATEGIES: [&str; 3] = ["random", "swarm", "guided"];
const STARTS: u64 = 20;
/// A multiple of the guided search's block, so that going on from there repeats no work.
const STRIDE: u64 = 2_048;
const RUNS_MAX: u64 = 64 * STRIDE;
const DEEP: u64 = 10_000;

fn misrule(arguments: &str) -> Value {
    let program =
        std::env::var("MISRULE").unwrap_or_else(|_| env!("CARGO_BIN_EXE_misrule").to_owned());
    let folder = tempfile::tempdir().expect("a temporary folder");
    let output = Command::new(program)
        .args(arguments.split_whitespace())
        .arg("--json")
        .current_dir(&folder)
        .output();
    serde_json::from_slice(&output.expect("the binary runs").stdout).unwrap_or_default()
}

struct Hunt {
    /// The median, or `None` if that is beyond `runs_max`.
    runs: Option<u64>,
    runs_max: u64,
    seconds_per_run: f64,
    /// The runs made for each failure found, which estimates the bug's depth.
    runs_per_find: u64,
    a_failing_seed: Option<u64>,
}

fn in_parallel(starts: &[u64], search: impl Fn(u64) -> Value + Sync) -> Vec<Value> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let shares = starts.chunks(starts.len().div_ceil(cores));
        let threads: Vec<_> = shares
            .map(|share| scope.spawn(|| share.iter().copied().map(&search).collect::<Vec<_>>()))
            .collect();
        threads.into_iter().flat_map(|thread| thread.join().expect("no search panics")).collect()
    })
}

/// Searches from every start in step, until more than half have failed and so the median is known.
fn hunt(case: &str, strategy: &str, runs_max: u64) -> Hunt {
    let started = cpu::seconds();
    let (mut found, mut total, mut a_failing_seed) = (Vec::new(), 0, None);
    let mut searching: Vec<u64> = (0..STARTS).map(|start| start << 24).collect();
    for done in (0..runs_max).step_by(STRIDE as usize) {
        let search = |start: u64| {
            let seeds = format!("{}..{}", start + done, start + runs_max.min(done + STRIDE));
            misrule(&format!(
                "{case} --strategy {strategy} --seeds {seeds} --fail-fast --no-shrink --jobs 1"
            ))
        };
        let mut summaries = in_parallel(&searching, search).into_iter();
        searching.retain(|_| {
            let summary = summaries.next().unwrap_or_default();
            let runs = summary["runs"].as_u64().expect("a summary");
            let seed = summary["failures"][0]["seed"].as_u64();
            total += runs;
            found.extend(seed.map(|_| done + runs));
            a_failing_seed = a_failing_seed.or(seed);
            seed.is_none()
        });
        if found.len() as u64 > STARTS / 2 {
            break;
        }
    }
    found.sort_unstable();
    let middle = found.get(STARTS as usize / 2 - 1..=STARTS as usize / 2);
    let seconds = cpu::seconds() - started;
    Hunt {
        runs_max,
        runs: middle.map(|pair| pair[0].midpoint(pair[1])),
        seconds_per_run: seconds / total as f64,
        runs_per_find: total / found.len().max(1) as u64,
        a_failing_seed,
    }
}

/// Checks only what holds without the bug, so that a protocol's known limits do not count as finds.
/// Also gives how many runs a search from each start can afford.
fn sound_checks(workload: &str) -> Option<(String, u64)> {
    let started = cpu::seconds();
    let control = misrule(&format!(
        "run {workload} --nemesis chaos --strategy swarm --seeds 4000 --time-budget 5s --no-shrink"
    ));
    let seconds_per_run = (cpu::seconds() - started) / control["runs"].as_f64()?;
    let seconds = std::env::var("HUNT_SECONDS").map_or(600.0, |it| it.parse().expect("a number"));
    let runs_max = ((seconds / seconds_per_run) as u64 / STARTS).clamp(1, RUNS_MAX);
    let sound = control["properties"]
        .as_array()?
        .iter()
        .filter(|it| it["verdict"] == "holds" && it["name"] != "no-panic");
    let checks: String = sound
        .filter_map(|property| Some(format!(" --check {}", property["name"].as_str()?)))
        .collect();
    (!checks.is_empty()).then_some((checks, runs_max))
}

fn main() {
    let filters: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!(
        "| Bug | Random finds it once in | {} | Faults, shrunk |\n|---|---|---|---|---|---|",
        STRATEGIES.join(" | ")
    );
    let (mut deep, mut all) = (Vec::new(), Vec::new());
    for workload in misrule("list")["workloads"].as_array().expect("a list of workloads") {
        let name = workload["name"].as_str().unwrap_or_default();
        let bugs = workload["bugs"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let is_chosen = |bug: &&str| {
            filters.is_empty() || filters.iter().any(|it| format!("{name}/{bug}").contains(it))
        };
        let bugs: Vec<_> = bugs.filter(is_chosen).collect();
        let checks = if bugs.is_empty() { None } else { sound_checks(name) };
        for bug in bugs {
            let Some((checks, runs_max)) = &checks else {
                println!(
                    "| `{name}` `{bug}` | nothing holds under `chaos` even without it | | | | |"
                );
                continue;
            };
            let case = format!("run {name} --nemesis chaos --set bug={bug}{checks}");
            if misrule(&format!("{case} --seeds 1 --no-shrink")).is_null() {
                println!("| `{name}` `{bug}` | it needs other parameters | | | | |");
                continue;
            }
            let hunts = STRATEGIES.map(|strategy| hunt(&case, strategy, *runs_max));
            let cells = hunts.each_ref().map(|hunt| match hunt.runs {
                Some(runs) => format!("{runs} ({:.2} s)", runs as f64 * hunt.seconds_per_run),
                None => format!("over {}", hunt.runs_max),
            });
            let found = STRATEGIES
                .iter()
                .zip(&hunts)
                .find_map(|(strategy, hunt)| Some((strategy, hunt.a_failing_seed?)));
            let shrunk = found.map_or("never found".to_owned(), |(strategy, seed)| {
                misrule(&format!("{case} --strategy {strategy} --seeds {seed}..{}", seed + 1))["failures"][0]["faults"].to_string()
            });
            let at_least = if hunts[0].a_failing_seed.is_none() { "over " } else { "" };
            println!(
                "| `{name}` `{bug}` | {at_least}{} | {} | {shrunk} |",
                hunts[0].runs_per_find,
                cells.join(" | ")
            );
            let medians = hunts.each_ref().map(|hunt| hunt.runs.unwrap_or(hunt.runs_max) as f64);
            all.push(medians);
            if hunts[0].runs_per_find > DEEP && found.is_some() {
                deep.push(medians);
            }
        }
    }
    for (index, strategy) in STRATEGIES.iter().enumerate().skip(1).filter(|_| !deep.is_empty()) {
        let gain = (deep.iter().map(|runs| (runs[0] / runs[index]).ln()).sum::<f64>()
            / deep.len() as f64)
            .exp();
        let worst =
            |bugs: &[[f64; 3]]| bugs.iter().map(|runs| runs[index] / runs[0]).fold(0.0, f64::max);
        println!(
            "\nOn the {} deep bugs, random needs {gain:.1} times the runs of {strategy} (geometric mean). \
             At worst {strategy} needs {:.2} times the runs of random on those, and {:.2} on any.",
            deep.len(),
            worst(&deep),
            worst(&all)
        );
    }
}
