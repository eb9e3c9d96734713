//! How soon and how fast `misrule maelstrom test` drives processes. It needs Linux and Python.
//!
//! ```sh
//! cargo build --release --example maelstrom-nodes && cargo bench --bench maelstrom
//! ```

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MISRULE: &str = env!("CARGO_BIN_EXE_misrule");

fn test(folder: &Path, program: &Path, options: &str) -> Command {
    let mut command = Command::new(MISRULE);
    command.args(["maelstrom", "test", "--json", "--bin"]).arg(program).args(options.split(' '));
    command.current_dir(folder).stdout(Stdio::piped());
    command
}

/// From the last `init_ok` to the first request, as the console shows them.
fn first_request(mut test: Command) -> Result<Duration> {
    let mut harness = test.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let (mut ready, mut first) = (None, None);
    for line in BufReader::new(harness.stderr.take().ok_or("no pipe")?).lines() {
        let line = line?;
        if line.contains("\"init_ok\"") {
            ready = Some(Instant::now());
        } else if line.contains("\"echo\"") {
            first = first.or(ready.map(|ready| ready.elapsed()));
        }
    }
    harness.wait()?;
    Ok(first.ok_or("no request was sent")?)
}

struct Cost {
    summary: Value,
    seconds: f64,
    /// Of the harness alone.
    cpu_seconds: f64,
    peak_megabytes: f64,
}

fn measure(mut test: Command) -> Result<Cost> {
    let start = Instant::now();
    let mut harness = test.spawn()?;
    let (mut cpu_seconds, mut peak_megabytes) = (0.0, 0.0);
    let id = harness.id();
    let read = |file| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    while harness.try_wait()?.is_none() {
        let status = read("status");
        if let Some(line) = status.lines().find(|line| line.starts_with("VmHWM")) {
            peak_megabytes = line.split_whitespace().nth(1).unwrap_or("").parse::<f64>()? / 1024.0;
        }
        let stat = read("stat");
        let ticks = stat.split(' ').skip(13).take(2).filter_map(|it| it.parse::<f64>().ok());
        cpu_seconds = f64::max(cpu_seconds, ticks.sum::<f64>() / 100.0);
        std::thread::sleep(Duration::from_millis(10));
    }
    let seconds = start.elapsed().as_secs_f64();
    let summary: Value = serde_json::from_slice(&harness.wait_with_output()?.stdout)?;
    if summary["verdict"] != "holds" {
        return Err(format!("the test did not pass: {summary}").into());
    }
    Ok(Cost { summary, seconds, cpu_seconds, peak_megabytes })
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let nodes = &Path::new(MISRULE).with_file_name("examples/maelstrom-nodes");
    let python =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/maelstrom-python/broadcast.py");

    let options = "-w echo --real-time --time-limit 1 --log-net-send echo";
    println!("first request: {:.1?} after init", first_request(test(folder, nodes, options))?);

    // With no faults, passing each message on once is enough, and makes 550 messages of it.
    let options = "-w broadcast --real-time --node-count 25 --topology total --rate 100 \
                   --time-limit 15 --recovery-time 0.5 broadcast bug";
    let Cost { summary, seconds, cpu_seconds, peak_megabytes } =
        measure(test(folder, nodes, options))?;
    let messages = summary["messages"].as_f64().unwrap_or(0.0);
    println!(
        "25 nodes: {:.0} messages a second, {:.0} a CPU second of the harness, {peak_megabytes:.0} MB",
        messages / seconds,
        messages / cpu_seconds
    );

    let Cost { summary, seconds, .. } = measure(test(folder, &python, "-w broadcast"))?;
    let simulated = summary["simulated_ms"].as_f64().unwrap_or(0.0) / 1000.0;
    println!("Python in virtual time: {:.0} times real time", simulated / seconds);
    Ok(())
}
