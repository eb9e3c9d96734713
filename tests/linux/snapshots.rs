//! Snapshots save boots, change no run, and outlive nothing.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::inotify;

use crate::support::{Project, Ran};

const NOTE: &str = "runs boot afresh";

/// Servers that are slow to start, and note each word of their clients on their disks. The host sees each boot
/// read `booted`, and each run read `midway` a little past the middle of its window.
fn project() -> Project {
    let file = "window = '1s'\nsettle = '2s'\n\
        [[role]]\nname = 'server'\ncount = 2\ncommand = {script}\nready = { log = 'up' }\n\
        log = [{ matches = 'up', tag = 'leader' }]\n\
        [[role]]\nname = 'client'\nclient = true\ncommand = ['bash', '{here}/client.sh']";
    let server = "here=${0%/*}
        [ -e log ] || { for _ in {1..150}; do : </dev/null; done; read <$here/booted; read <$here/other; }
        echo up $RANDOM
        mkfifo /run/quiet; exec 3<>/run/quiet 4>/dev/udp/10.0.0.$((3 - $1))/9 5>>log
        until [ -e $MISRULE_HEALED ]; do
            read -t 0.1 -u 3; echo $SRANDOM >&5; echo >&4; for _ in {1..15}; do : </dev/null; done
        done 2>/dev/null
        read -u 3";
    let client = "sleep 0.6; read <${0%/*}/midway; read <${0%/*}/other; echo $SRANDOM";
    let project = Project::new(file, server);
    project.write("client.sh", client);
    for name in ["booted", "midway", "other"] {
        project.write(name, "\n");
    }
    project
}

/// How often `booted` and `midway` are opened meanwhile.
fn opens(project: &Project, work: impl FnOnce()) -> [usize; 2] {
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watcher, project.0.path(), inotify::WatchFlags::OPEN).unwrap();
    work();
    let (mut room, mut names) = ([MaybeUninit::uninit(); 4096], Vec::new());
    let mut events = inotify::Reader::new(&watcher, &mut room);
    while let Ok(event) = events.next() {
        names.extend(event.file_name().map(ToOwned::to_owned));
    }
    [c"booted", c"midway"].map(|name| names.iter().filter(|it| **it == name).count())
}

fn command(project: &Project, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_misrule"));
    command.args(arguments.split(' ')).current_dir(project.0.path());
    command
}

/// On a machine that refuses the call, or only that call with this first argument.
fn run_without(project: &Project, arguments: &str, (call, first): (i64, Option<u32>)) -> Ran {
    let statement = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equals) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let (place, value) = first.map_or((0, call as u32), |first| (16, first));
    let mut code = [
        statement(load, 0, 0),
        statement(equals, call as u32, 3),
        statement(load, place, 0),
        statement(equals, value, 1),
        statement(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        statement(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let mut command = command(project, arguments);
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
            Ok(())
        })
    };
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ran { status: output.status.code().unwrap(), text }
}

const SNAPSHOTS: (i64, Option<u32>) = (libc::SYS_ptrace, Some(libc::PTRACE_SEIZE));
const NOTICES: (i64, Option<u32>) = (libc::SYS_pidfd_getfd, None);

fn digest(ran: &Ran) -> &str {
    &ran.text.split_once("(digest ").unwrap_or_else(|| panic!("{}", ran.text)).1[..16]
}

#[test]
fn sixteen_seeds_share_a_boot() {
    let project = project();
    let sweep = || {
        assert!(
            !project.run("run c.toml --seeds 32 --jobs 1").expect(0, "holds").text.contains(NOTE)
        )
    };
    // Two boots are the seeds'. The check that runs repeat makes two more, and the report traces a run.
    assert_eq!(opens(&project, sweep), [4, 35]);
}

#[test]
fn a_seeds_run_is_the_same_however_it_is_made() {
    let (project, sweep) =
        (project(), "run c.toml --seeds 18 --nemesis crash --nemesis message-loss");
    let usual = project.run(&format!("{sweep} --jobs 1"));
    assert!(!usual.text.contains(NOTE), "{}", usual.text);
    assert_eq!(digest(&project.run(&format!("{sweep} --jobs 3"))), digest(&usual));
    for shard in 1..=2 {
        project.run(&format!("{sweep} --shard {shard}/2 --out shards/{shard}"));
    }
    assert_eq!(digest(&project.run("report shards")), digest(&usual));

    let afresh = run_without(&project, sweep, SNAPSHOTS);
    assert_eq!((digest(&afresh), afresh.text.matches(NOTE).count()), (digest(&usual), 1));
    let by_ptrace = run_without(&project, sweep, NOTICES);
    assert_eq!((digest(&by_ptrace), by_ptrace.text.matches(NOTE).count()), (digest(&usual), 0));
}

#[test]
fn searches_resume_in_mid_run_and_find_what_they_would_from_the_start() {
    for search in [
        "explore c.toml --faults crash --for 5% --target server-1 --seeds 1 --jobs 1",
        "run c.toml --nemesis crash --nemesis pause --nemesis delay --strategy guided --seeds 64",
    ] {
        let (project, mut runs) = (project(), Vec::new());
        let [_, resumed] = opens(&project, || runs.push(project.run(search)));
        let [_, whole] = opens(&project, || runs.push(run_without(&project, search, SNAPSHOTS)));
        assert!(!runs[0].text.contains(NOTE) && runs[1].text.contains(NOTE), "{}", runs[0].text);
        assert_eq!(digest(&runs[0]), digest(&runs[1]), "{search}");
        assert!(resumed < whole, "{search}: {resumed} runs of {whole} began before their middle");
    }
}

#[test]
fn a_copy_has_all_that_a_fork_leaves_out() {
    let project = Project::new("", "");
    let program = [std::env::current_exe().unwrap()];
    project.write(
        "c.toml",
        &format!(
            "window = '200ms'\n[[role]]\nname = 'guest'\ncommand = {program:?}\nready = {{ log = 'ready' }}\n\
             environment.CONFORMANCE_PROGRAM = 'keepsakes'"
        ),
    );
    let ran = project.run("run c.toml --seeds 3 --jobs 1 --verify-determinism");
    assert!(!ran.expect(0, "holds").text.contains(NOTE), "{}", ran.text);
    project.run("replay c.toml --seed 1 --all").expect(0, "all is as it was");
}

/// Those that have this folder as their own, which all of a sweep's do.
fn processes_in(project: &Project) -> usize {
    let folder = project.0.path().canonicalize().unwrap();
    let all = std::fs::read_dir("/proc").unwrap().flatten();
    all.filter(|it| it.path().join("cwd").read_link().is_ok_and(|own| own == folder)).count()
}

fn await_that(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never came to that");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn nothing_outlives_a_harness_that_is_killed() {
    let project = project();
    let start = || -> Child {
        let mut sweep = command(&project, "run c.toml --seeds 100000 --jobs 2");
        sweep.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    for crowd in [3, 8, 12, 13, 14] {
        let mut harness = start();
        await_that(|| processes_in(&project) >= crowd);
        harness.kill().unwrap();
        harness.wait().unwrap();
        await_that(|| processes_in(&project) == 0);
    }
}
