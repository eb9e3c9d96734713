//! List-append histories from a strictly serializable store, checked by whole processes.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::{best, report, usage};

/// Ten clients, one to four steps a transaction, and ten keys at a time that each take 32 appends.
fn generate(path: &Path, transactions: usize) {
    let mut state = 1_u64;
    let mut draw = |bound: usize| {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound
    };
    let mut out = BufWriter::new(File::create(path).unwrap());
    let (mut lists, mut tried) = (vec![String::new(); 10], vec![0; 10]);
    let mut active: Vec<usize> = (0..10).collect();
    let mut open: [Vec<(usize, Option<u32>)>; 10] = Default::default();
    let (mut begun, mut index) = (0, 0);
    while index < 2 * transactions {
        let process = draw(10);
        let is_invocation = open[process].is_empty();
        if is_invocation && begun == transactions {
            continue;
        }
        for _ in 0..if is_invocation { 1 + draw(4) } else { 0 } {
            let (slot, is_append) = (draw(10), draw(2) == 0);
            let key = active[slot];
            tried[key] += u32::from(is_append);
            open[process].push((key, is_append.then_some(tried[key])));
            if tried[key] == 32 {
                active[slot] = lists.len();
                lists.push(String::new());
                tried.push(0);
            }
        }
        let step = |&(key, value): &(usize, Option<u32>)| match value {
            Some(value) => {
                if !is_invocation {
                    lists[key] += &format!(",{value}");
                }
                format!(r#"["append",{key},{value}]"#)
            }
            None if is_invocation => format!(r#"["r",{key},null]"#),
            None => format!(r#"["r",{key},[{}]]"#, lists[key].trim_start_matches(',')),
        };
        let steps = open[process].iter().map(step).collect::<Vec<_>>().join(",");
        let kind = if is_invocation { "invoke" } else { "ok" };
        writeln!(
            out,
            r#"{{"index":{index},"type":"{kind}","process":{process},"f":"txn","value":[{steps}]}}"#
        )
        .unwrap();
        match is_invocation {
            true => begun += 1,
            false => open[process].clear(),
        }
        index += 1;
    }
    out.flush().unwrap();
}

pub fn compare(adya: &str) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("history.jsonl");
    let time = |program: &Path| {
        let mut command = Command::new(program);
        command.args(["check", "-m", "list-append", "-c", "strict-serializable"]).arg(&file);
        best(libc::RUSAGE_CHILDREN, || {
            assert!(command.stdout(Stdio::null()).status().unwrap().success())
        })
        .0
    };
    let misrule = std::env::current_exe().unwrap();
    generate(&file, 1_000_000);
    let large = time(&misrule);
    let peak_mb = usage(libc::RUSAGE_CHILDREN).1 * 1024 / 1_000_000;
    generate(&file, 100_000);
    let small = time(&misrule);
    report("100,000 list-append transactions", small, "adya", time(Path::new(adya)));
    println!("1,000,000 of them: {large:.2} s, {:.1} times as long, {peak_mb} MB", large / small);
}
