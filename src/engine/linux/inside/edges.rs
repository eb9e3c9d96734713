//! The branches that a run takes, in a build with LLVM's SanitizerCoverage.
//!
//! Such a build has a flag for each edge of its control flow, all in one section.

use std::arch::naked_asm;
use std::ops::Range;

use crate::sim::Simulation;

/// How often in the window the flags are looked at, which bounds how well a search knows when an edge was taken.
const LOOKS: i64 = 32;

#[repr(C)]
struct Bounds(usize, usize);

/// Gives zeros in an ordinary build. The rest is the hook that an instrumented one calls before `main`.
#[unsafe(naked)]
extern "C" fn bounds() -> Bounds {
    naked_asm!(
        ".weak __start___sancov_bools, __stop___sancov_bools, __sanitizer_cov_bool_flag_init",
        "mov rax, [rip + __start___sancov_bools@GOTPCREL]",
        "mov rdx, [rip + __stop___sancov_bools@GOTPCREL]",
        "__sanitizer_cov_bool_flag_init: ret",
    )
}

/// The addresses of the flags, which all nodes share. Empty in an ordinary build.
pub(in crate::engine) fn flags() -> Range<usize> {
    let Bounds(start, end) = bounds();
    start..end
}

pub(super) struct Edges {
    seen: Vec<u8>,
    next_look_nanos: i64,
    interval_nanos: i64,
}

impl Edges {
    /// Forgets what the parent process has done.
    pub fn new(window_nanos: i64) -> Edges {
        let flags = flags();
        if !flags.is_empty() {
            // SAFETY: the section is writable, and only instrumented code reads it.
            unsafe { (flags.start as *mut u8).write_bytes(0, flags.len()) };
        }
        Edges {
            seen: vec![0; flags.len()],
            next_look_nanos: 0,
            interval_nanos: window_nanos / LOOKS + 1,
        }
    }

    /// Tells the search of the edges that were first taken since the last look, if the next is due.
    #[inline]
    pub fn look(&mut self, simulation: &Simulation) {
        const CHUNK: usize = 64;
        let Some(now) =
            simulation.time_if_covered().filter(|it| it.as_nanos() >= self.next_look_nanos)
        else {
            return;
        };
        self.next_look_nanos = now.as_nanos() + self.interval_nanos;
        let (start, mut taken) = (flags().start, [0; CHUNK]);
        for (number, seen) in self.seen.chunks_mut(CHUNK).enumerate() {
            let (first, taken) = (number * CHUNK, &mut taken[..seen.len()]);
            // SAFETY: these are flags of the section. They are copied, since this very code sets some.
            unsafe { taken.as_mut_ptr().copy_from((start + first) as *const u8, taken.len()) };
            if taken != seen {
                let new = (0..taken.len()).filter(|&place| taken[place] != seen[place]);
                for place in new {
                    simulation.cover_edge(first + place);
                }
                seen.copy_from_slice(taken);
            }
        }
    }
}
