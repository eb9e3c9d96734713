//! Shrinking the failures of programs.

use std::net::{TcpListener, TcpStream};
use std::{fs, thread};

use crate::support::{Project, cluster, fault, ms, summary};

/// The log is broken if a crash comes between the writes of a round. A restart makes one write of its own, so
/// the second crash comes there only because of the first.
#[test]
fn a_fault_that_only_sets_the_timing_of_another_goes() {
    let script = "[ -e log ] && { [ $(tail -n1 log) = begin ] && exit 3; echo restart >>log; }
        for round in {1..9}; do echo begin >>log; echo end >>log; sleep 0.1; done; sleep 1000";
    let project = Project::new("window = '1s'\n[[role]]\nname = 'db'\ncommand = {script}", script);
    let crash = "[[fault]]\nkind = 'crash'\ntarget = 'db'\nunsynced = 'keep'\nfor = '10ms'";
    let second = "on = { write = 'log' }\nnth = 6";
    project.write("n.toml", &format!("{crash}\nat = '150ms'\n{crash}\n{second}"));
    project.write("alone.toml", &format!("{crash}\n{second}"));
    project.run("run c.toml --nemesis alone.toml --seeds 1").expect(0, "holds");
    let ran = project.run("run c.toml --nemesis n.toml --seeds 1");
    ran.expect(1, "seed 0 violates no-panic, and is being shrunk").expect(1, "with 1 fault");
}

/// Written out, it is one crash for each node. Nothing of the first node's death may come before the second's.
#[test]
fn a_crash_of_all_nodes_at_once_is_shrunk() {
    let test = cluster(|cluster| {
        cluster.window(ms(1_000));
        cluster.process("server", 6, || -> std::io::Result<()> {
            assert!(!fs::exists("started")?);
            fs::write("started", "")?;
            let _listener = TcpListener::bind("0.0.0.0:80")?;
            thread::sleep(ms(100));
            let _held = TcpStream::connect("server-6:80")?;
            thread::sleep(ms(100_000));
            Ok(())
        });
    });
    let crash = "kind = 'crash', target = 'all', unsynced = 'keep', at = '500ms', for = '10ms'";
    let failure = &summary(test.script(fault(crash)).seeds(1))["failures"][0];
    assert_eq!((&failure["faults"], &failure["minimal"]), (&1.into(), &true.into()));
}

#[test]
fn a_flood_of_output_is_tried_under_fewer_timings() {
    let timings_tried = |bytes: u32| {
        let fails_at_times = "(( $(od -An -N1 -tu1 /dev/urandom) % 4 ))";
        let project = Project::client(&format!("printf '%0{bytes}d\\n' 0; {fails_at_times}"));
        project.run("run c.toml --seeds 40 --fail-fast --no-shrink --out o").expect(1, "no-panic");
        let mut files = fs::read_dir(project.0.path().join("o/failures")).unwrap();
        let text = fs::read(files.next().unwrap().unwrap().path()).unwrap();
        serde_json::from_slice::<serde_json::Value>(&text).unwrap()["sturdiness"]["runs"].as_u64()
    };
    assert!(timings_tried(1) > Some(4));
    assert_eq!(timings_tried(9_000_000), Some(4));
}
