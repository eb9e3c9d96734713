//! `petri-reach` on a net of a million markings, beside a plain search that only counts them.

use std::collections::HashSet;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// Each is on or off, so there are 2^20 markings, each with 20 edges.
const SWITCHES: usize = 20;

/// Whole markings in a standard hash set, with no edges kept and nothing judged.
fn plain_search() -> usize {
    let start: Vec<u8> = [1, 0].repeat(SWITCHES);
    let (mut seen, mut open) = (HashSet::from([start.clone()]), vec![start]);
    while let Some(marking) = open.pop() {
        for switch in 0..SWITCHES {
            let mut next = marking.clone();
            next.swap(2 * switch, 2 * switch + 1);
            if !seen.contains(&next) {
                seen.insert(next.clone());
                open.push(next);
            }
        }
    }
    seen.len()
}

/// Only Linux tells.
fn peak_kib(process: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
}

fn main() -> std::io::Result<()> {
    let folder = tempfile::tempdir()?;
    let (net, answer) = (folder.path().join("switches.net"), folder.path().join("answer.json"));
    let arcs =
        (0..SWITCHES).map(|it| format!("up{it}: off{it} > on{it}\ndown{it}: on{it} > off{it}\n"));
    let start: String = (0..SWITCHES).map(|it| format!(" off{it}")).collect();
    std::fs::write(&net, arcs.collect::<String>() + "start" + &start)?;

    let (started, mut peak) = (Instant::now(), None);
    let mut analyser = Command::new(env!("CARGO_BIN_EXE_misrule"))
        .args(["analyze", "petri-reach", "--json"])
        .arg(&net)
        .stdout(Stdio::from(std::fs::File::create(&answer)?))
        .spawn()?;
    while analyser.try_wait()?.is_none() {
        peak = peak.max(peak_kib(analyser.id()));
        std::thread::sleep(Duration::from_millis(10));
    }
    let (ours, started) = (started.elapsed(), Instant::now());
    let markings = plain_search();
    let plain = started.elapsed();

    let answer: serde_json::Value = serde_json::from_slice(&std::fs::read(answer)?)?;
    assert_eq!(answer["markings"], markings);
    println!("{markings} markings, {} edges: {ours:.1?}", answer["edges"]);
    println!("{:.2} times the plain search's time", ours.as_secs_f64() / plain.as_secs_f64());
    if let Some(kib) = peak {
        println!("peak memory: {} MB", kib * 1024 / 1_000_000);
    }
    Ok(())
}
