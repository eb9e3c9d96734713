//! Resets, and faults that are aimed by what a packet or a line holds.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use misrule::{Strategy, Test};

use crate::support::{Project, cluster, fault, ms, output, summary};

/// The client says four words, 100 ms apart, and the server answers each with `did` and the word.
fn dialogue() -> Test {
    cluster(|cluster| {
        cluster.window(ms(1_000));
        cluster.process("server", 1, || -> std::io::Result<()> {
            for stream in TcpListener::bind("0.0.0.0:80")?.incoming() {
                let mut stream = stream?;
                for line in BufReader::new(stream.try_clone()?).lines() {
                    let Ok(word) = line else {
                        println!("server: reset");
                        break;
                    };
                    println!("server: {word}");
                    let _ = stream.write_all(format!("did {word}\n").as_bytes());
                }
            }
            Ok(())
        });
        cluster.client_process("client", 1, || -> std::io::Result<()> {
            let mut stream = TcpStream::connect("server:80")?;
            for word in ["BEGIN", "COMMIT", "BEGIN", "COMMIT"] {
                let said = stream.write_all(format!("{word}\n").as_bytes());
                if let Err(error) = said.and_then(|()| stream.read(&mut [0; 20])) {
                    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
                    println!("client: reset in {word}");
                    let again = TcpStream::connect("server:80").map(drop);
                    println!("client: {:?}", again.map_err(|error| error.kind()));
                    break;
                }
                thread::sleep(ms(100));
            }
            Ok(())
        });
    })
}

fn said(keys: &str, who: &str) -> String {
    let lines = output(&dialogue().script(fault(keys)), 1);
    lines.iter().filter_map(|line| line.strip_prefix(who)).collect::<Vec<_>>().join(", ")
}

#[test]
fn a_reset_takes_the_place_of_the_packet_that_matches() {
    let reply = "kind = 'reset', from = 'server', matches = 'did COM+IT', nth = 2";
    assert_eq!(said(reply, "server: "), "BEGIN, COMMIT, BEGIN, COMMIT, reset");
    assert_eq!(said(reply, "client: "), "reset in COMMIT, Ok(())");
    assert_eq!(said("kind = 'reset', matches = '^COMMIT\\x0a'", "server: "), "BEGIN, reset");
}

#[test]
fn a_reset_at_a_time_hits_idle_connections_and_refuses_new_ones_while_it_lasts() {
    let idle = "kind = 'reset', target = 'server', at = '80ms'";
    assert_eq!(said(idle, "server: "), "BEGIN, reset");
    assert_eq!(said(idle, "client: "), "reset in COMMIT, Ok(())");
    let lasting = "kind = 'reset', from = 'client', at = '80ms', for = '500ms'";
    assert_eq!(said(lasting, "client: "), "reset in COMMIT, Err(ConnectionRefused)");
}

#[test]
fn a_packet_or_a_line_sets_a_fault_off() {
    for (on, heard) in [
        ("on = { receive = '*', matches = 'COMMIT' }", "BEGIN"),
        ("on = { print = 'server: BEGIN', nth = 2 }", "BEGIN, COMMIT, BEGIN"),
        ("matches = 'did COMMIT'", "BEGIN, COMMIT"),
    ] {
        let keys = format!("kind = 'pause', target = 'server', for = 'forever', {on}");
        assert_eq!(said(&keys, "server: "), heard, "{on}");
    }
}

#[test]
fn a_pattern_that_never_matches_is_a_fault_that_never_took_effect() {
    for keys in ["kind = 'reset', matches = 'ABORT'", "kind = 'crash', matches = 'ABORT'"] {
        let summary = summary(dialogue().seeds(2).script(fault(keys))).to_string();
        assert!(summary.contains("took effect") && summary.contains("ABORT"), "{summary}");
    }
}

#[test]
fn aimed_faults_are_stored_shrunk_and_replayed() {
    let file = "window = '2s'\n[[role]]\nname = 'node'\ncommand = {script}\n\
                log = [{ matches = 'half done', violates = 'whole' }]";
    let script = "[ -e mark ] && echo half done
        for n in 1 2 3 4 5 6; do echo step $n; sleep 0.1; done
        touch mark; sync; echo taking a snapshot; rm mark; sync; sleep 1000";
    let project = Project::new(file, script);
    project.write(
        "aim.toml",
        "fault = [{ kind = 'pause', on = { print = 'step [12]' }, rate = 1, for = '5ms' },
                  { kind = 'crash', matches = 'snap.hot', for = '10ms' }]",
    );
    let cause = "just after it prints a line matching `snap.hot`";
    project.run("run c.toml --nemesis aim.toml --seeds 2").expect(1, "with 1 fault:");
    let replay = project.run("replay misrule-out/c/failures --cluster c.toml");
    assert!(!replay.expect(1, cause).text.contains("pause node"), "{}", replay.text);
    project.run("run ping --nemesis aim.toml").expect(254, "use `--engine linux`");
}

#[test]
fn a_swarm_crashes_a_node_just_as_it_replaces_a_file() {
    let failing_runs = |strategy| {
        let test = cluster(|cluster| {
            cluster.window(ms(1_000));
            cluster.process("server", 1, || -> std::io::Result<()> {
                assert!(fs::exists("state")? || !fs::exists("log")?);
                fs::write("state", "")?;
                let mut log = File::create("log")?;
                let mut append = |count| (0..count).try_for_each(|_| log.write_all(b"x"));
                for _ in 0..20 {
                    append(200)?;
                    fs::remove_file("state")?;
                    append(6)?;
                    fs::write("state", "")?;
                    thread::sleep(ms(50));
                }
                Ok(())
            });
        });
        let crash =
            fault("kind = 'crash', unsynced = 'keep', on = 'any', nth = '10%..100%', for = '1%'");
        let summary = summary(test.script(crash).strategy(strategy).seeds(100).shrink_budget(0));
        summary["failures"][0]["runs"].as_u64().unwrap_or(0)
    };
    let (random, swarm) = (failing_runs(Strategy::Random), failing_runs(Strategy::Swarm));
    assert!(swarm > 2 * random, "{swarm} against {random}");
}
