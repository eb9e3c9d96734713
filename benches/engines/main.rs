//! The `ping` load on misrule's engines, beside the same load on plain turmoil and, in a build with
//! `--cfg madsim`, on plain madsim.
//!
//! Each figure is the least processor time of three, on one thread. misrule is timed as a whole process, with its
//! history, digest, checks and report. A load of one run is a tenth of ten, since a sweep has one report.

#[path = "../common/cpu.rs"]
mod cpu;
#[cfg(madsim)]
mod plain_madsim;
mod plain_turmoil;

use std::process::Command;
use std::time::{Duration, Instant};

use tabled::builder::Builder;
use tabled::settings::Style;

/// Five nodes each make `requests` calls, `pause` apart.
#[derive(Clone, Copy)]
struct Load {
    name: &'static str,
    runs: u64,
    requests: u64,
    pause: Duration,
}

const LOADS: [Load; 3] = [
    Load { name: "short runs", runs: 10_000, requests: 10, pause: Duration::ZERO },
    Load { name: "a long run", runs: 1, requests: 50_000, pause: Duration::ZERO },
    Load { name: "a simulated hour", runs: 1, requests: 3_600, pause: Duration::from_secs(1) },
];

impl Load {
    fn messages(self) -> u64 {
        self.runs * self.requests * 10
    }

    /// `run` gives the number of messages sent, which proves that each contestant did the same work.
    fn best_seconds(self, run: impl Fn() -> u64) -> f64 {
        let time = |_| {
            let start = cpu::seconds();
            assert_eq!(run(), self.messages(), "{}", self.name);
            cpu::seconds() - start
        };
        (0..3).map(time).fold(f64::INFINITY, f64::min)
    }

    fn on_misrule(self, more: &str) -> u64 {
        let Load { runs, requests, pause, .. } = self;
        let out = tempfile::tempdir().expect("a temporary folder");
        let settings =
            format!("--seeds {runs} --set requests={requests} --set pause={}ms", pause.as_millis());
        let output = Command::new(env!("CARGO_BIN_EXE_misrule"))
            .args(format!("run ping --json {settings} {more} --out").split(' '))
            .arg(out.path())
            .output()
            .expect("the binary runs");
        let summary: serde_json::Value = serde_json::from_slice(&output.stdout).expect("a summary");
        assert_eq!(summary["verdict"], "holds");
        summary["messages"].as_u64().unwrap_or(0)
    }
}

fn main() {
    let mut table = Builder::new();
    table.push_record(["load", "peer", "its time", "native", "times as fast"]);
    type Peer = (&'static str, fn(u64, Load) -> u64);
    let peers: &[Peer] = &[
        ("turmoil", plain_turmoil::run),
        #[cfg(madsim)]
        ("madsim", plain_madsim::run),
    ];
    for load in LOADS {
        let repeats = if load.runs == 1 { 10 } else { 1 };
        let sweep = Load { runs: load.runs * repeats, ..load };
        let native = sweep.best_seconds(|| sweep.on_misrule("--jobs 1")) / repeats as f64;
        for (name, run) in peers {
            let peer = load.best_seconds(|| (0..load.runs).map(|seed| run(seed, load)).sum());
            let times =
                [format!("{peer:.3} s"), format!("{native:.3} s"), format!("{:.1}", peer / native)];
            table.push_record([load.name.to_owned(), (*name).to_owned()].into_iter().chain(times));
        }
    }
    println!("{}", table.build().with(Style::markdown()));

    let on = |nodes: u64| {
        let load = Load { requests: LOADS[1].requests * 5 / nodes, ..LOADS[1] };
        LOADS[1].best_seconds(|| load.on_misrule(&format!("--jobs 1 --set nodes={nodes}")))
    };
    println!("A message among 500 nodes costs {:.1} times what it does among 5.", on(500) / on(5));

    let many = Load { runs: 100_000, ..LOADS[0] };
    let wall = |jobs: u64| {
        let time = |_| {
            let start = Instant::now();
            many.on_misrule(&format!("--jobs {jobs}"));
            start.elapsed().as_secs_f64()
        };
        (0..3).map(time).fold(f64::INFINITY, f64::min)
    };
    println!(
        "Two threads make {:.2} times the short runs of one, by wall time.",
        wall(1) / wall(2)
    );
}
