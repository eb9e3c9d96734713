//! A program that sets up all that a plain fork would lose or share, and then keeps checking it.

use std::arch::asm;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use libc::*;

fn map(flags: i32, file: i32) -> &'static AtomicU64 {
    let start = unsafe { mmap(std::ptr::null_mut(), 8192, PROT_READ | PROT_WRITE, flags, file, 0) };
    assert_ne!(start, MAP_FAILED);
    unsafe { &*start.cast() }
}

/// The thread's rounding mode, and where its signals' stack is.
fn own_state() -> (u32, usize) {
    let (mut control, mut stack) = (0_u32, unsafe { std::mem::zeroed::<stack_t>() });
    unsafe {
        asm!("stmxcsr [{}]", in(reg) &raw mut control);
        sigaltstack(std::ptr::null(), &mut stack);
    }
    (control & 0x6000, stack.ss_sp as usize)
}

fn keep_own_state(rounding: u32) {
    let stack = Vec::leak(vec![0_u8; 64 << 10]);
    let stack = stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: stack.len() };
    unsafe {
        asm!("ldmxcsr [{}]", in(reg) &(0x1f80 | rounding << 13));
        sigaltstack(&stack, std::ptr::null_mut());
    }
    loop {
        sleep(Duration::from_millis(3));
        assert_eq!(own_state(), (rounding << 13, stack.ss_sp as usize));
    }
}

fn in_child(is_right: impl FnOnce() -> bool) {
    let mut status = -1;
    match unsafe { fork() } {
        0 => unsafe { _exit(i32::from(!is_right())) },
        child => _ = unsafe { waitpid(child, &mut status, 0) },
    }
    assert_eq!(status, 0);
}

pub fn keepsakes() {
    let file = unsafe { open(c"mapped".as_ptr(), O_RDWR | O_CREAT, 0o600) };
    unsafe { ftruncate(file, 8192) };
    let shared = [map(MAP_SHARED | MAP_ANONYMOUS, -1), map(MAP_SHARED, file)];
    let [wiped, unforked] = [MADV_WIPEONFORK, MADV_DONTFORK].map(|advice| {
        let word = map(MAP_PRIVATE | MAP_ANONYMOUS, -1);
        word.store(7, Relaxed);
        assert_eq!(unsafe { madvise(word.as_ptr().cast(), 4096, advice) }, 0);
        word
    });
    if unsafe { fork() } == 0 {
        loop {
            // It answers each odd number with the next.
            for word in &shared {
                _ = word.fetch_add(word.load(Relaxed) % 2, Relaxed);
            }
            sleep(Duration::from_millis(1));
        }
    }
    for rounding in 1..4 {
        _ = thread::spawn(move || keep_own_state(rounding));
    }
    for _ in 0..3_000 {
        _ = unsafe { getuid() };
    }
    for round in 0.. {
        assert_eq!(shared.map(|word| word.fetch_add(1, Relaxed)), [2 * round; 2]);
        sleep(Duration::from_millis(10));
        let mut stored = 0_u64;
        unsafe { pread(file, (&raw mut stored).cast(), 8, 0) };
        assert_eq!([stored, wiped.load(Relaxed), unforked.load(Relaxed)], [2 * round + 2, 7, 7]);
        let is_gone = || unsafe { madvise(unforked.as_ptr().cast(), 4096, MADV_NORMAL) } != 0;
        in_child(|| wiped.load(Relaxed) == 0 && is_gone());
        println!("{}", if round == 0 { "ready" } else { "all is as it was" });
    }
}
