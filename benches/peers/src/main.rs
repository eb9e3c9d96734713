//! `misrule check` beside its peers, in processor time. See docs/reference/performance.md for how to run it.

mod linearizability;
mod reader;
mod transactions;

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        // It starts itself to time misrule as a whole process.
        [first, ..] if first == "check" => return misrule::cli::main(&misrule::Catalogue::new()),
        [histories, adya @ ..] => {
            let histories = PathBuf::from(histories);
            reader::compare(&histories);
            linearizability::compare(&histories);
            for adya in adya {
                transactions::compare(adya);
            }
        }
        [] => {
            eprintln!("usage: misrule-peers HISTORIES_FOLDER [ADYA_BINARY]");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

/// Seconds of processor time and peak KiB, of this process or of its finished children.
fn usage(who: libc::c_int) -> (f64, i64) {
    // SAFETY: `rusage` is plain numbers, and `getrusage` only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    (seconds(usage.ru_utime) + seconds(usage.ru_stime), usage.ru_maxrss)
}

/// The least processor time of three runs, and the result.
fn best<T>(who: libc::c_int, mut work: impl FnMut() -> T) -> (f64, T) {
    let mut run = || {
        let start = usage(who).0;
        let result = work();
        (usage(who).0 - start, result)
    };
    [run(), run(), run()].into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

fn report(input: &str, ours: f64, peer: &str, theirs: f64) {
    let (ours_ms, theirs_ms, ratio) = (ours * 1e3, theirs * 1e3, theirs / ours);
    println!(
        "{input}: misrule {ours_ms:.1} ms, {peer} {theirs_ms:.1} ms, {ratio:.1} times as fast"
    );
}

/// The files of the manifest's rows in one format, with their text.
fn files(histories: &std::path::Path, format: &str) -> Vec<(String, String)> {
    let read = |name: &str| std::fs::read_to_string(histories.join(name)).unwrap();
    let manifest = read("manifest.tsv");
    let rows = manifest.lines().map(|row| row.split('\t').collect::<Vec<_>>());
    rows.filter(|row| row[1] == format).map(|row| (row[0].to_owned(), read(row[0]))).collect()
}
