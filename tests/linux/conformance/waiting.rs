//! Descriptors, and all the ways to wait.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Instant;

use libc::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::ms;

const BRIEFLY: [u64; 2] = [0, 5_000_000];

pub fn pipes() {
    let (mut ends, mut bytes) = ([0; 2], [0_u8; 8]);
    sys!(SYS_pipe2, &mut ends, O_NONBLOCK | O_CLOEXEC);
    let [reader, writer] = ends;
    sys!(SYS_read, reader, &mut bytes, 8);
    sys!(SYS_write, reader, b"x", 1);
    sys!(SYS_pread64, reader, &mut bytes, 1, 0);
    sys!(SYS_fsync, writer);
    sys!(SYS_write, writer, &[0_u8; 70_000], 70_000);
    sys!(SYS_write, writer, b"x", 1);
    sys!(SYS_fcntl, writer, F_GETFD);
    sys!(SYS_fcntl, writer, F_GETFL);
    sys!(SYS_fcntl, get!(SYS_dup, writer), F_GETFD);
    sys!(SYS_dup2, writer, 200);
    sys!(SYS_dup2, 200, 200);
    sys!(SYS_dup3, 200, 200, 0);
    sys!(SYS_dup2, 900, 201);
    sys!(SYS_fcntl, writer, F_DUPFD_CLOEXEC, 200);
    sys!(SYS_close_range, 200, 300, 0);
    sys!(SYS_fcntl, 201, F_GETFD);
    sys!(SYS_close, reader);
    sys!(SYS_write, writer, b"x", 1);

    sys!(SYS_pipe, &mut ends);
    let sender = std::thread::spawn(move || {
        (quiet!(SYS_write, ends[1], &[1_u8; 200_000], 200_000), quiet!(SYS_close, ends[1]))
    });
    let mut room = [0_u8; 50_000];
    show!(
        (0..)
            .map(|_| quiet!(SYS_read, ends[0], &mut room, 50_000))
            .take_while(|it| *it > 0)
            .sum::<i64>()
    );
    show!(sender.join().unwrap());

    for counter in [get!(SYS_eventfd, 2), get!(SYS_eventfd2, 2, EFD_SEMAPHORE)] {
        sys!(SYS_fcntl, counter, F_SETFL, O_NONBLOCK);
        sys!(SYS_write, counter, &[u64::MAX], 8);
        sys!(SYS_write, counter, &[3_u64], 8);
        sys!(SYS_read, counter, &mut bytes, 4);
        sys!(SYS_read, counter, &mut bytes, 8);
        sys!(SYS_read, counter, &mut bytes, 8);
        show!(bytes);
    }
}

pub fn polling() {
    let (mut ends, mut found) = ([0; 2], [0_u32; 6]);
    sys!(SYS_epoll_create, 0);
    sys!(SYS_pipe, &mut ends);
    let [reader, writer] = ends;
    for flags in [0, EPOLLET, EPOLLONESHOT] {
        let epoll = get!(SYS_epoll_create1, 0);
        let wish = [(EPOLLIN | flags) as u32, 7, 0];
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_MOD, reader, &wish);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, reader, &wish);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, reader, &wish);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, epoll, &wish);
        sys!(SYS_epoll_wait, epoll, &mut found, 2, 5);
        for _ in 0..2 {
            sys!(SYS_write, writer, b"x", 1);
            sys!(SYS_epoll_pwait, epoll, &mut found, 2, 0, 0, 8);
            sys!(SYS_epoll_pwait2, epoll, &mut found, 2, &BRIEFLY, 0, 8);
        }
        show!(found);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_MOD, reader, &wish);
        sys!(SYS_epoll_wait, epoll, &mut found, 2, 0);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_DEL, reader, 0);
        sys!(SYS_epoll_wait, epoll, &mut found, 2, 0);
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, get!(SYS_open, c"/dev/null", 0), &wish);
        sys!(SYS_read, reader, &mut [0_u8; 8], 8);
    }
    let (mut reads, mut writes, mut limit) = ([1_u64 << reader], [1_u64 << writer], [0_u64, 5_000]);
    sys!(SYS_select, 64, &mut reads, 0, 0, &mut limit);
    show!((reads, limit));
    sys!(SYS_pselect6, 64, &mut [1_u64 << reader], &mut writes, 0, 0, 0);
    sys!(SYS_select, 64, &mut [1_u64 << 60], 0, 0, 0);
    let mut entries =
        [reader, writer, -1, 900].map(|fd| pollfd { fd, events: POLLIN | POLLOUT, revents: 0 });
    sys!(SYS_ppoll, &mut entries, 1, &mut BRIEFLY.clone(), 0, 8);
    sys!(SYS_close, writer);
    sys!(SYS_poll, &mut entries, 4, -1);
    show!(entries.map(|it| it.revents));
}

pub fn time() {
    let (mut now, mut later, start) = ([0_u64; 2], [0_u64; 2], Instant::now());
    sys!(SYS_clock_gettime, 99, &mut now);
    sys!(SYS_clock_getres, CLOCK_MONOTONIC, &mut now);
    sys!(SYS_gettimeofday, &mut now, 0);
    show!(quiet!(SYS_time, 0).abs_diff(now[0] as i64) < 5);
    sys!(SYS_nanosleep, &[0_u64, 1_000_000_000], 0);
    sys!(SYS_nanosleep, &BRIEFLY, 0);
    show!(start.elapsed() >= ms(5));
    sys!(SYS_clock_gettime, CLOCK_MONOTONIC, &mut now);
    sys!(SYS_clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, &now, 0);
    sys!(SYS_clock_gettime, CLOCK_MONOTONIC, &mut later);
    show!(later > now);
    sys!(SYS_sched_yield);
    let (timer, mut count, mut setting) =
        (get!(SYS_timerfd_create, CLOCK_MONOTONIC, 0), [0_u64], [0_u64; 4]);
    sys!(SYS_timerfd_settime, timer, 0, &[100_u64, 0, 0, 1_000_000], 0);
    sys!(SYS_read, timer, &mut count, 8);
    sys!(SYS_timerfd_gettime, timer, &mut setting);
    show!((count, setting[0], setting[2] > 90));
    sys!(SYS_alarm, 50);
    sys!(SYS_getitimer, ITIMER_REAL, &mut setting);
    show!(setting[2] > 40);
    sys!(SYS_alarm, 0);
}

pub fn futexes() {
    static WORD: AtomicU32 = AtomicU32::new(1);
    let (word, other) = (WORD.as_ptr() as u64, Box::into_raw(Box::new(5_u32)) as u64);
    sys!(SYS_futex, word, FUTEX_WAIT, 0, 0);
    sys!(SYS_futex, word, FUTEX_WAIT, 1, &BRIEFLY);
    sys!(SYS_futex, word, FUTEX_WAIT_BITSET, 1, &BRIEFLY, 0, -1);
    sys!(SYS_futex, word, FUTEX_WAIT_BITSET, 1, 0, 0, 0);
    sys!(SYS_futex, word + 1, FUTEX_WAKE, 1);
    sys!(SYS_futex, word, FUTEX_WAKE, 1);
    sys!(SYS_futex, word, FUTEX_CMP_REQUEUE, 1, 1, other, 9);
    sys!(
        SYS_futex,
        word,
        FUTEX_WAKE_OP,
        1,
        1,
        other,
        FUTEX_OP(FUTEX_OP_ADD, 2, FUTEX_OP_CMP_GT, 1)
    );
    show!(unsafe { *(other as *const u32) });
    let waiter = std::thread::spawn(move || quiet!(SYS_futex, word, FUTEX_WAIT_BITSET, 1, 0, 0, 2));
    sys!(SYS_futex, word, FUTEX_WAKE_BITSET, 1, 0, 0, 1);
    while quiet!(SYS_futex, word, FUTEX_WAKE_BITSET, 1, 0, 0, 6) == 0 {
        std::thread::yield_now();
    }
    show!((waiter.join().unwrap(), WORD.load(SeqCst)));
}

/// Pipes, pairs of sockets and counters, which are used at random and watched in every way.
pub fn random_calls() {
    const INTERESTS: [i32; 5] = [EPOLLIN, EPOLLOUT, EPOLLRDHUP, EPOLLET, EPOLLONESHOT];
    let mut random = StdRng::seed_from_u64(5);
    for _ in 0..60 {
        let (mut pipe, mut pair) = ([0; 2], [0; 2]);
        quiet!(SYS_pipe2, &mut pipe, O_NONBLOCK);
        quiet!(SYS_socketpair, AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, &mut pair);
        let (counter, epoll) =
            (quiet!(SYS_eventfd2, 0, EFD_NONBLOCK) as i32, quiet!(SYS_epoll_create1, 0));
        let mut files = [pipe[0], pipe[1], pair[0], pair[1], counter];
        for _ in 0..60 {
            let (slot, kind) = (random.random_range(0..5), random.random_range(0..24));
            let (file, mut events, mut bytes) = (files[slot], [[0_i32; 3]; 8], [0_u64; 8]);
            let result = match kind {
                0..4 => quiet!(SYS_write, file, &[1_u64], 8),
                4..8 => quiet!(SYS_read, file, &mut bytes, *[8, 64].choose(&mut random).unwrap()),
                8..14 => {
                    let wanted = INTERESTS
                        .into_iter()
                        .filter(|_| random.random())
                        .fold(0, |all, it| all | it);
                    let operation = [EPOLL_CTL_ADD, EPOLL_CTL_ADD, EPOLL_CTL_MOD, EPOLL_CTL_DEL]
                        [random.random_range(0..4)];
                    // Linux has edges that no manual promises, so only levels are asked for on sockets.
                    let wanted = if (2..4).contains(&slot) {
                        wanted & !EPOLLET
                    } else {
                        wanted & !(EPOLLET * (wanted & EPOLLOUT).signum())
                    };
                    quiet!(SYS_epoll_ctl, epoll, operation, file, &[wanted, slot as i32, 0])
                }
                14..18 => quiet!(SYS_epoll_wait, epoll, &mut events, 8, 0),
                18..20 => {
                    let mut list = files.map(|it| [it, i32::from(POLLIN | POLLOUT | POLLRDHUP)]);
                    let count = quiet!(SYS_poll, &mut list, 5, 0);
                    for (event, entry) in events[..5].iter_mut().zip(list) {
                        event[0] = entry[1] >> 16;
                    }
                    count
                }
                20..22 if file >= 0 && slot < 4 => {
                    let [mut reads, mut writes] = [[1_u64 << file]; 2];
                    quiet!(SYS_select, file + 1, &mut reads, &mut writes, 0, &mut [0_u64; 2]) << 1
                        | (reads[0] >> file) as i64
                }
                20..=22 => quiet!(SYS_shutdown, file, random.random_range(0..3)),
                _ => quiet!(SYS_close, std::mem::replace(&mut files[slot], -1)),
            };
            if kind < 18 {
                events.sort_unstable();
            }
            show!((kind, slot, result, events.iter().filter(|it| it[0] != 0).collect::<Vec<_>>()));
        }
        for file in files.into_iter().chain([epoll as i32]) {
            _ = quiet!(SYS_close, file);
        }
    }
}
