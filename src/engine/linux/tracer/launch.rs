//! Starting a real process under the filter.

use std::ffi::CString;
use std::io;
use std::os::fd::AsRawFd;

use libc::*;

use super::filter::filter;
use super::gate::{self, Gate};
use super::tracee::{Stop, Tracee};
use crate::kernel::{SHARED_ADDRESSES, STACK_BYTES};

/// What a child could not do, by its exit status less one.
const OBSTACLES: [&str; 5] = [
    "turn off random addresses. In Docker, use `--security-opt seccomp=unconfined`",
    "trace its own children. Set `sysctl kernel.yama.ptrace_scope=1`, or in Docker use `--security-opt \
     seccomp=unconfined`; and run it under no debugger or `strace -f`",
    "share memory with a guest",
    "trap the time stamp counter. In Docker, use `--security-opt seccomp=unconfined`",
    "filter system calls, which takes a kernel with CONFIG_SECCOMP_FILTER",
];

/// A process that is stopped, and whose next step is to start `words[0]` with the arguments after it.
/// The inner error says what this machine forbids.
pub(super) fn launch(
    gate: &Gate,
    words: &[String],
    environment: &[String],
    guards_code: bool,
) -> io::Result<Result<Tracee, &'static str>> {
    let strings = |texts: &[String]| {
        texts.iter().map(|it| CString::new(&**it)).collect::<Result<Vec<_>, _>>()
    };
    let pointers = |strings: &[CString]| {
        strings.iter().map(|it| it.as_ptr()).chain([std::ptr::null()]).collect::<Vec<_>>()
    };
    let (words, environment, mut code) =
        (strings(words)?, strings(environment)?, filter(SHARED_ADDRESSES, guards_code));
    let (arguments, variables) = (pointers(&words), pointers(&environment));
    let program = sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    // SAFETY: the child makes only system calls, on values that were built above, and never returns.
    let child = unsafe {
        let (parent, child) = (getpid(), fork());
        if child == 0 {
            let require = |is_done: bool, obstacle: c_int| {
                if !is_done {
                    _exit(obstacle + 1)
                }
            };
            // This covers the moment before the tracer's own death would end it.
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            require(getppid() == parent, 1);
            // No terminal's signal may reach it, and none that was ignored here may stay so. A session
            // of its own would be scheduled as a group of its own, on which `nice` has no effect.
            setpgid(0, 0);
            for number in 1..=64 {
                _ = libc::syscall(SYS_rt_sigaction, number, [0_u64; 4].as_ptr(), 0, 8)
            }
            libc::syscall(SYS_rt_sigprocmask, SIG_SETMASK, [0_u64].as_ptr(), 0, 8);
            // The stack's limit decides where libraries go.
            let mut stack = rlimit { rlim_cur: 0, rlim_max: 0 };
            getrlimit(RLIMIT_STACK, &mut stack);
            setrlimit(RLIMIT_STACK, &rlimit { rlim_cur: STACK_BYTES, ..stack });
            setrlimit(RLIMIT_CORE, &rlimit { rlim_cur: 0, rlim_max: 0 });
            require(personality(ADDR_NO_RANDOMIZE as _) != -1, 0);
            require(ptrace(PTRACE_TRACEME, 0, 0, 0) == 0, 1);
            require(
                dup2(gate.file.as_raw_fd(), gate::DESCRIPTOR) != -1
                    && fcntl(gate::DESCRIPTOR, F_SETFD, 0) == 0,
                2,
            );
            libc::syscall(SYS_close_range, gate::DESCRIPTOR + 1, u32::MAX, 0);
            for number in 0..gate::DESCRIPTOR {
                _ = close(number);
            }
            let [address, bytes, protection, flags, ..] = gate::MAPPING;
            require(
                mmap(
                    address as _,
                    bytes as usize,
                    protection as i32,
                    flags as i32,
                    gate::DESCRIPTOR,
                    0,
                ) != MAP_FAILED,
                2,
            );
            require(prctl(PR_SET_TSC, PR_TSC_SIGSEGV) == 0, 3);
            kill(getpid(), SIGSTOP);
            require(
                prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
                    && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0,
                4,
            );
            execve(arguments[0], arguments[1..].as_ptr(), variables.as_ptr());
            _exit(127);
        }
        child
    };
    if child == -1 {
        return Err(io::Error::last_os_error());
    }
    let tracee = Tracee(child);
    loop {
        match tracee.wait_for_anything()? {
            Stop::Call => return Ok(Ok(tracee)),
            Stop::Gone(status) => {
                return Ok(Err(OBSTACLES
                    .get((WEXITSTATUS(status) - 1) as usize)
                    .unwrap_or(&"start a process")));
            }
            _ => tracee.set_options().and_then(|()| tracee.go(0))?,
        }
    }
}
