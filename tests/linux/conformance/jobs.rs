//! Queued signals, limits, policies, futexes with owners, terminals, stops, sessions and `/proc`.

#![expect(non_upper_case_globals, reason = "the calls keep the names that libc gives them")]

use std::fs;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use libc::*;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::storage::give_up_root;
use crate::support::ms;

const QUEUED: i32 = 40;

fn child(work: impl FnOnce() -> i64) -> i64 {
    match unsafe { fork() } {
        0 => quiet!(SYS_exit_group, work()),
        pid => pid.into(),
    }
}

fn status_of(pid: i64, options: i32) -> i32 {
    let mut status = [-1];
    quiet!(SYS_wait4, pid, &mut status, options, 0);
    status[0]
}

pub fn queued_signals() {
    let (pid, tid, set) = (quiet!(SYS_getpid), quiet!(SYS_gettid), [1_u64 << (QUEUED - 1)]);
    let (mut info, mut timer) = ([0_i32; 32], [0]);
    let sent = |value| {
        std::array::from_fn::<i32, 32, _>(|it| {
            [0, 0, SI_QUEUE, 0, 0, 0, value].get(it).map_or(0, |it| *it)
        })
    };
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &set, 0, 8);
    sys!(SYS_rt_sigqueueinfo, pid, QUEUED, &sent(1));
    sys!(SYS_rt_sigqueueinfo, pid, QUEUED, &sent(2));
    sys!(SYS_rt_tgsigqueueinfo, pid, tid, QUEUED, &sent(3));
    sys!(SYS_tgkill, pid + 1, tid, 0);
    for _ in 0..4 {
        show!((quiet!(SYS_rt_sigtimedwait, &set, &mut info, &[0_u64; 2], 8), info[2], info[6]));
    }
    let event = |how| {
        std::array::from_fn::<i32, 16, _>(|it| {
            [7, 0, QUEUED, how, tid as i32].get(it).map_or(0, |it| *it)
        })
    };
    sys!(SYS_timer_create, CLOCK_MONOTONIC, &event(9), &mut timer);
    sys!(SYS_timer_create, CLOCK_MONOTONIC, &event(SIGEV_THREAD_ID), &mut timer);
    sys!(SYS_timer_settime, timer[0], 0, &[0_u64, 1_000_000, 0, 1_000_000], 0);
    std::thread::sleep(ms(20));
    sys!(SYS_rt_sigtimedwait, &set, &mut info, 0, 8);
    show!((info[2], info[5] > 10, info[6], quiet!(SYS_timer_getoverrun, timer[0]) > 10));
    sys!(SYS_timer_delete, timer[0]);
    sys!(SYS_timer_getoverrun, timer[0]);
    sys!(SYS_setitimer, 3, &[0_u64; 4], 0);
    sys!(SYS_timerfd_create, CLOCK_MONOTONIC, 1);
    sys!(SYS_eventfd2, 0, 2);
    sys!(SYS_epoll_create1, 1);
    sys!(SYS_getrandom, &mut info, 1, 8);
    get!(SYS_adjtimex, &mut [0_u64; 26]);
    sys!(SYS_clock_adjtime, CLOCK_MONOTONIC, &mut [0_u64; 26]);
}

pub fn limits() {
    give_up_root();
    let (mut limit, mut ends) = ([0_u64; 2], [0; 2]);
    unsafe { signal(SIGXFSZ, SIG_IGN) };
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[9_u64, 8]);
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[40_u64, 50]);
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[40_u64, 51]);
    sys!(SYS_getrlimit, 99, &mut limit);
    sys!(SYS_prlimit64, 0, RLIMIT_NOFILE, 0, &mut limit);
    show!(limit);
    sys!(SYS_dup2, 1, 40);
    sys!(SYS_fcntl, 1, F_DUPFD, 40);
    sys!(SYS_setrlimit, RLIMIT_FSIZE, &[10_u64, 10]);
    let file = get!(SYS_open, c"file", O_CREAT | O_WRONLY, 0o600);
    sys!(SYS_write, file, &[0_u8; 16], 16);
    sys!(SYS_write, file, &[0_u8; 16], 16);
    sys!(SYS_ftruncate, file, 11);
    sys!(SYS_pipe2, &mut ends, O_NONBLOCK);
    sys!(SYS_fcntl, ends[0], F_SETPIPE_SZ, 5_000);
    sys!(SYS_write, ends[1], &[0_u8; 9_000], 9_000);
    sys!(SYS_fcntl, ends[1], F_SETPIPE_SZ, 1);
    sys!(SYS_fcntl, file, F_GETPIPE_SZ);
    let folder = get!(SYS_open, c".", O_RDONLY);
    sys!(SYS_getdents, folder, &mut [0_u8; 200], 200);
    show!(std::iter::repeat_with(|| quiet!(SYS_dup, 1)).find(|it| *it < 0));
    sys!(SYS_open, c"other", O_CREAT | O_WRONLY, 0o600);
    sys!(SYS_access, c"other", F_OK);
}

pub fn policies() {
    give_up_root();
    let (mut set, mut attributes, mut name) = ([0_u64; 16], [0_u32; 12], [0_u8; 16]);
    sys!(SYS_sched_setaffinity, 0, 8, &[0_u64]);
    get!(SYS_sched_getaffinity, 0, 128, &mut set);
    let first = set[0] & set[0].wrapping_neg();
    sys!(SYS_sched_setaffinity, 0, 8, &[first]);
    get!(SYS_sched_getaffinity, 0, 128, &mut set);
    show!(set[0] == first);
    sys!(SYS_setpriority, PRIO_PROCESS, 0, 30);
    sys!(SYS_getpriority, PRIO_PROCESS, 0);
    sys!(SYS_setpriority, PRIO_PROCESS, 0, 3);
    sys!(SYS_setpriority, 7, 0, 19);
    sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, &[1]);
    sys!(SYS_sched_setscheduler, 0, SCHED_BATCH, &[1]);
    sys!(SYS_sched_setattr, 0, &[48, SCHED_BATCH, 0, 0, 19, 0, 0, 0, 0, 0, 0, 0], 0);
    sys!(SYS_sched_getscheduler, 0);
    sys!(SYS_sched_getattr, 0, &mut attributes, 48, 0);
    show!(&attributes[..6]);
    sys!(SYS_sched_get_priority_max, SCHED_FIFO);
    sys!(SYS_sched_rr_get_interval, 0, &mut set);
    sys!(SYS_ioprio_set, 1, 0, 1 << 13);
    sys!(SYS_ioprio_set, 1, 0, 2 << 13 | 5);
    sys!(SYS_ioprio_get, 1, 0);
    sys!(SYS_prctl, PR_SET_NAME, c"a name that is far too long");
    sys!(SYS_prctl, PR_GET_NAME, &mut name);
    show!(name);
    sys!(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    sys!(SYS_prctl, PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0);
    sys!(SYS_getrusage, 5, &mut [0_u64; 18]);
}

pub fn owned_futexes() {
    static WORD: AtomicU32 = AtomicU32::new(0);
    let (word, tid) = (WORD.as_ptr() as u64, quiet!(SYS_gettid) as u32);
    sys!(SYS_futex, word, FUTEX_UNLOCK_PI);
    sys!(SYS_futex, word, FUTEX_LOCK_PI, 0, 0);
    show!(WORD.load(SeqCst) == tid);
    sys!(SYS_futex, word, FUTEX_LOCK_PI, 0, 0);
    let waiter = std::thread::spawn(move || {
        let results = [FUTEX_TRYLOCK_PI, FUTEX_LOCK_PI].map(|it| quiet!(SYS_futex, word, it, 0, 0));
        (
            results,
            WORD.load(SeqCst) & FUTEX_TID_MASK == quiet!(SYS_gettid) as u32,
            quiet!(SYS_futex, word, FUTEX_UNLOCK_PI),
        )
    });
    std::thread::sleep(ms(200));
    show!(WORD.load(SeqCst) == tid | FUTEX_WAITERS);
    sys!(SYS_futex, word, FUTEX_UNLOCK_PI);
    show!((waiter.join().unwrap(), WORD.load(SeqCst)));

    sys!(SYS_set_robust_list, 0, 1);
    sys!(SYS_get_robust_list, 0, &mut [0_u64], &mut [0_u64]);
    for protocol in [PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT] {
        unsafe {
            let (mut mutex, mut kind) = std::mem::zeroed();
            pthread_mutexattr_init(&mut kind);
            pthread_mutexattr_setrobust(&mut kind, PTHREAD_MUTEX_ROBUST);
            pthread_mutexattr_setprotocol(&mut kind, protocol);
            show!(pthread_mutex_init(&mut mutex, &kind));
            let address = &raw mut mutex as usize;
            std::thread::spawn(move || pthread_mutex_lock(address as _)).join().unwrap();
            show!((pthread_mutex_lock(&mut mutex), pthread_mutex_unlock(&mut mutex)));
        }
    }
}

fn open_terminal() -> (i32, i32) {
    let (mut master, mut slave) = (0, 0);
    show!(unsafe {
        openpty(&mut master, &mut slave, std::ptr::null_mut(), std::ptr::null(), std::ptr::null())
    });
    (master, slave)
}

/// Linux moves a terminal's bytes on a thread of its own.
fn heard(file: i32) -> Result<String, i64> {
    std::thread::sleep(ms(100));
    let mut bytes = [0_u8; 64];
    let count = quiet!(SYS_read, file, &mut bytes, 64);
    bytes.get(..count as usize).map(|it| it.escape_ascii().to_string()).ok_or(count)
}

pub fn terminals() {
    let ((master, slave), mut settings) = (open_terminal(), [0_u32; 9]);
    sys!(SYS_ioctl, slave, TCGETS, &mut settings);
    show!(settings);
    sys!(SYS_write, master, b"ab\x7fc\rnext\n\x04", 11);
    show!([slave, slave, slave, master].map(heard));
    sys!(SYS_write, slave, b"a\n", 2);
    show!(heard(master));
    settings[3] &= !(ICANON | ECHO);
    sys!(SYS_ioctl, slave, TCSETS, &settings);
    sys!(SYS_write, master, b"raw", 3);
    show!(heard(slave));
    sys!(SYS_ioctl, master, TIOCSWINSZ, &[24_u16, 80, 0, 0]);
    sys!(SYS_ioctl, slave, TIOCGWINSZ, &mut settings);
    show!((settings[0], unsafe { !ttyname(slave).is_null() }));
    sys!(SYS_ioctl, slave, TIOCGPGRP, &mut settings);
    sys!(SYS_close, slave);
    show!(heard(master));
    let (master, slave) = open_terminal();
    sys!(SYS_close, master);
    show!(heard(slave));
    sys!(SYS_write, slave, b"a", 1);
}

pub fn stops() {
    let (sleeper, mut info) = (child(|| quiet!(SYS_pause)), [0_i32; 32]);
    let handle = get!(SYS_pidfd_open, sleeper, 0);
    sys!(SYS_pidfd_open, 0x3fff_ffff, 0);
    get!(SYS_pidfd_getfd, handle, 1, 0);
    sys!(SYS_pidfd_send_signal, handle, SIGSTOP, 0, 0);
    show!((status_of(sleeper, WUNTRACED), status_of(sleeper, WUNTRACED | WNOHANG)));
    sys!(SYS_kill, sleeper, SIGCONT);
    show!(status_of(sleeper, WCONTINUED));
    sys!(SYS_kill, sleeper, SIGSTOP);
    sys!(SYS_waitid, P_PIDFD, handle, &mut info, WSTOPPED, 0);
    show!((info[2], info[6]));
    sys!(SYS_kill, sleeper, SIGTERM);
    sys!(SYS_poll, &mut [handle as i32, POLLIN.into()], 1, 100);
    sys!(SYS_kill, sleeper, SIGCONT);
    sys!(SYS_poll, &mut [handle as i32, POLLIN.into()], 1, -1);
    sys!(SYS_waitid, P_PID, sleeper, &mut info, 0, 0);
    show!(status_of(sleeper, 0));
    sys!(SYS_pidfd_send_signal, handle, 0, 0, 0);
    let waiter =
        child(|| -quiet!(SYS_epoll_wait, quiet!(SYS_epoll_create1, 0), &mut [0; 3], 1, -1));
    std::thread::sleep(ms(300));
    for (signal, options) in [(SIGSTOP, WUNTRACED), (SIGCONT, 0)] {
        sys!(SYS_kill, waiter, signal);
        show!(status_of(waiter, options));
    }
}

pub fn sessions() {
    sys!(SYS_prctl, PR_SET_CHILD_SUBREAPER, 1);
    let parent = child(|| child(|| (std::thread::sleep(ms(100)), 9).1).min(0));
    show!((status_of(parent, 0), status_of(-1, 0)));
    show!(status_of(child(|| -[quiet!(SYS_setsid), quiet!(SYS_setsid)][1]), 0));
    show!(status_of(child(|| -[quiet!(SYS_setpgid, 0, 0), quiet!(SYS_setsid)][1]), 0));
    sys!(SYS_setpgid, 0, -1);
    for hangs_up in [false, true] {
        let (master, slave) = open_terminal();
        let leader = child(|| {
            unsafe { [signal(SIGINT, SIG_DFL), signal(SIGHUP, SIG_DFL)] };
            quiet!(SYS_close, master);
            unsafe { login_tty(slave) };
            quiet!(SYS_write, quiet!(SYS_open, c"/dev/tty", O_WRONLY), b"up", 2);
            quiet!(SYS_pause)
        });
        show!(heard(master));
        show!(unsafe { tcgetpgrp(master) } == leader as i32);
        if hangs_up {
            sys!(SYS_close, master)
        } else {
            sys!(SYS_write, master, b"\x03", 1)
        }
        show!(status_of(leader, 0));
    }
    let program = get!(SYS_open, c"/bin/false", O_RDONLY);
    let words = [c"false".as_ptr() as u64, 0];
    show!(status_of(child(|| quiet!(SYS_execveat, program, c"", &words, 0, AT_EMPTY_PATH)), 0));
}

pub fn proc() {
    let (pid, sleeper) = (std::process::id(), child(|| quiet!(SYS_pause)));
    let field = |pid: i64, place: usize| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).map_err(|it| it.kind())?;
        Ok::<_, std::io::ErrorKind>(
            stat.rsplit_once(") ").unwrap().1.split(' ').nth(place).unwrap().to_owned(),
        )
    };
    std::thread::sleep(ms(200));
    show!((field(sleeper, 0), field(sleeper, 1) == Ok(pid.to_string()), field(sleeper, 17)));
    show!(fs::read_dir("/proc").unwrap().any(|it| it.unwrap().file_name() == *sleeper.to_string()));
    show!(fs::read_link("/proc/self").unwrap() == pid.to_string());
    show!(
        fs::read(format!("/proc/{sleeper}/cmdline")).unwrap()
            == fs::read("/proc/self/cmdline").unwrap()
    );
    show!(
        fs::read_link(format!("/proc/{sleeper}/cwd")).unwrap() == std::env::current_dir().unwrap()
    );
    sys!(SYS_kill, sleeper, SIGKILL);
    sys!(SYS_waitid, P_PID, sleeper, 0, WEXITED | WNOWAIT, 0);
    show!(field(sleeper, 0));
    show!((status_of(sleeper, 0), field(sleeper, 0)));
    sys!(SYS_prctl, PR_SET_NAME, c"looker");
    show!(fs::read_to_string("/proc/thread-self/comm").unwrap());
    let (counter, folder) = (get!(SYS_eventfd2, 0, 0), get!(SYS_open, c".", O_RDONLY));
    show!(fs::read_link(format!("/proc/self/fd/{counter}")).unwrap());
    show!(
        fs::write(format!("/proc/self/fd/{folder}/new"), "").is_ok() && fs::exists("new").unwrap()
    );
    show!(
        fs::read_to_string("/proc/self/limits")
            .unwrap()
            .lines()
            .map(|it| it[..26].to_owned())
            .collect::<Vec<_>>()
    );
    show!(fs::read_to_string("/proc/mounts").unwrap().contains(" /proc proc "));
}

/// For the model alone, in a process with no other to harm.
pub fn absurd_calls() {
    const CALLS: [i64; 44] = [
        SYS_futex,
        SYS_futex,
        SYS_ioctl,
        SYS_ioctl,
        SYS_fcntl,
        SYS_poll,
        SYS_select,
        SYS_pselect6,
        SYS_epoll_ctl,
        SYS_epoll_wait,
        SYS_timer_create,
        SYS_timer_settime,
        SYS_timer_gettime,
        SYS_timer_delete,
        SYS_getitimer,
        SYS_timerfd_settime,
        SYS_timerfd_gettime,
        SYS_clock_nanosleep,
        SYS_adjtimex,
        SYS_rt_sigqueueinfo,
        SYS_rt_tgsigqueueinfo,
        SYS_rt_sigtimedwait,
        SYS_signalfd4,
        SYS_pidfd_open,
        SYS_pidfd_getfd,
        SYS_waitid,
        SYS_wait4,
        SYS_setpgid,
        SYS_getsid,
        SYS_prctl,
        SYS_get_robust_list,
        SYS_sched_setaffinity,
        SYS_sched_getaffinity,
        SYS_sched_setattr,
        SYS_sched_getattr,
        SYS_setpriority,
        SYS_getpriority,
        SYS_ioprio_set,
        SYS_getrlimit,
        SYS_capget,
        SYS_getrusage,
        SYS_read,
        SYS_write,
        SYS_pipe2,
    ];
    const REQUESTS: [Ioctl; 9] =
        [TCGETS, TCSETS, TIOCSWINSZ, TIOCSCTTY, TIOCSPGRP, TIOCGSID, TCFLSH, FIONREAD, TIOCNOTTY];
    extern "C" fn ignore(_: i32) {}
    assert!(std::env::var_os("MISRULE_HISTORY").is_some(), "this is for the model alone");
    let action =
        sigaction { sa_sigaction: ignore as *const () as usize, ..unsafe { std::mem::zeroed() } };
    for number in 1..=64 {
        _ = unsafe { sigaction(number, &action, std::ptr::null_mut()) };
    }
    // An alarm ends any call that blocks.
    quiet!(SYS_setitimer, ITIMER_REAL, &[0_u64, 1_000, 0, 1_000], 0);
    let page =
        quiet!(SYS_mmap, 0, 8_192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    quiet!(SYS_mprotect, page + 4_096, 4_096, PROT_NONE);
    let ((master, slave), pid) = (open_terminal(), quiet!(SYS_getpid));
    let timer = quiet!(SYS_timerfd_create, CLOCK_MONOTONIC, 0);
    let files = [
        master.into(),
        slave.into(),
        timer,
        quiet!(SYS_epoll_create1, 0),
        quiet!(SYS_pidfd_open, pid, 0),
    ];
    let edges = [-1, -4, -4_096, i32::MIN.into(), i32::MAX.into(), 1 << 40, i64::MAX, i64::MIN];
    let kinds: [&[i64]; 5] =
        [&files, &edges, &[page], &[page, pid], &[0, 0, 0, 1, 2, 3, 5, 8, 14, 48]];
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..30_000 {
        let mut word = || *kinds.choose(&mut random).unwrap().choose(&mut random).unwrap() as u64;
        unsafe { *(page as *mut [u64; 6]) = [0; 6].map(|_| word()) };
        let (mut given, number) = ([0; 6].map(|_| word()), *CALLS.choose(&mut random).unwrap());
        match number {
            SYS_ioctl => given[1] = *REQUESTS.choose(&mut random).unwrap(),
            // These would close its output, keep its alarm out, or stop or kill it.
            SYS_fcntl | SYS_write | SYS_read => {
                given[0] = *files.choose(&mut random).unwrap() as u64
            }
            SYS_pselect6 => given[5] = 0,
            SYS_rt_sigqueueinfo => given[1] = QUEUED as u64,
            SYS_rt_tgsigqueueinfo => given[2] = QUEUED as u64,
            SYS_futex if given[1] as i32 & FUTEX_CMD_MASK == FUTEX_LOCK_PI => continue,
            _ => {}
        }
        let result = super::raw(number, &given);
        if number == SYS_timer_create && result == 0 {
            quiet!(SYS_timer_delete, 4);
        }
    }
    println!("survived");
}
