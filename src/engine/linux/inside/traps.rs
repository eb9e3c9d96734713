//! How system calls and faults of a node's thread reach the driver.
#![expect(
    non_upper_case_globals,
    reason = "the calls' numbers keep the names that libc gives them"
)]

use std::arch::naked_asm;
use std::ffi::c_int;
use std::time::Duration;

use libc::*;

use super::control::{Mode, Request, Response, STACKS, control};
use super::fiber::{Fiber, NEW_STACK};
use super::interruptions::{
    Cause, STEP_FLAG, arm_alternate, ends_step, note_disarmed, on_tick, on_trap, rearm_on_return,
    set_aside,
};
use crate::engine::linux::front_end::TICK;
use crate::engine::linux::imports::PAGE_BYTES;
use crate::kernel::{Caught, FIRST_READINGS, SHARED_EVENTFDS_FROM, face_of};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
const SA_RESTORER: c_int = 0x0400_0000;

type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

/// The only code whose system calls are never trapped. Its last two instructions end a signal's
/// handler, and unwinders know them by just these bytes.
#[unsafe(naked)]
unsafe extern "C" fn gate(number: i64, arguments: &[u64; 6]) -> i64 {
    naked_asm!(
        "mov rax, rdi; mov r11, rsi",
        "mov rdi, [r11]; mov rsi, [r11 + 8]; mov rdx, [r11 + 16]; mov r10, [r11 + 24]; mov r8, [r11 + 32]; mov r9, [r11 + 40]",
        "syscall; ret",
        // These bring the code to RESTORER_OFFSET bytes.
        "nop; nop; nop; nop; nop; nop; nop; nop",
        ".byte 0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0; syscall; ud2",
    )
}

const RESTORER_OFFSET: usize = 40;
const GATE_BYTES: usize = RESTORER_OFFSET + 11;

/// A system call of the real kernel.
///
/// # Safety
/// As for that call.
#[inline]
pub(super) unsafe fn real_call(number: i64, arguments: [u64; 6]) -> i64 {
    // SAFETY: the caller answers for the call.
    unsafe { gate(number, &arguments) }
}

/// Makes this thread's calls and faults come here.
pub(super) fn install() -> Result<(), (&'static str, std::io::Error)> {
    let check = |what, result: c_int| {
        if result == 0 { Ok(()) } else { Err((what, std::io::Error::last_os_error())) }
    };
    let (control, gate) = (control(), gate as *const () as usize);
    let handlers: [(&[c_int], Handler, c_int); 4] = [
        (&[SIGSYS], on_call, 0),
        (&[SIGSEGV, SIGBUS, SIGILL, SIGFPE], on_fault, SA_ONSTACK),
        (&[SIGTRAP], on_trap, SA_ONSTACK),
        (&[SIGVTALRM], on_tick, SA_ONSTACK),
    ];
    // SAFETY: the handlers, the stack and the selector all last as long as the process.
    unsafe {
        check("give signals a stack", (!arm_alternate()).into())?;
        for (signals, handler, flags) in handlers {
            // A handler may leave for another fiber, so it must mask nothing.
            let flags = flags | SA_SIGINFO | SA_NODEFER | SA_RESTART | SA_RESTORER;
            let action = [handler as usize, flags as usize, gate + RESTORER_OFFSET, 0];
            for signal in signals {
                _ = real_call(
                    SYS_rt_sigaction,
                    [*signal as u64, action.as_ptr() as u64, 0, 8, 0, 0],
                )
            }
        }
        real_call(SYS_rt_sigprocmask, [SIG_SETMASK as u64, [0_u64].as_ptr() as u64, 0, 8, 0, 0]);
        check("trap the time stamp counter", prctl(PR_SET_TSC, PR_TSC_SIGSEGV))?;
        let dispatch =
            prctl(PR_SET_SYSCALL_USER_DISPATCH, 1, gate, GATE_BYTES, control.selector.as_ptr());
        check("trap system calls, which takes Linux 5.11", dispatch)
    }
}

/// Counts processor time, so that a loaded machine raises no alarm.
pub(super) fn start_watchdog(patience: Duration) {
    control()
        .patience_ticks
        .set((patience.as_micros() / TICK.as_micros()).clamp(2, u32::MAX.into()) as u32);
    let timer = [[0, u64::from(TICK.subsec_micros())]; 2];
    // SAFETY: that is an `itimerval`.
    unsafe { real_call(SYS_setitimer, [ITIMER_VIRTUAL as u64, timer.as_ptr() as u64, 0, 0, 0, 0]) };
}

/// Any system call of any code in the run.
#[inline]
pub(super) fn call(number: i64, arguments: [u64; 6]) -> i64 {
    if !control().is_in_node() {
        return call_from_harness(number, arguments);
    }
    loop {
        control().call.set((number, arguments));
        let value = match control().ask(Request::Call) {
            Response::Value(value) => Some(value),
            other => obey(other),
        };
        if let Some(value) = value {
            return value;
        }
    }
}

/// `None` if the call is to be made again.
pub(super) fn ask(request: Request) -> Option<i64> {
    obey(control().ask(request))
}

#[cold]
fn obey(mut response: Response) -> Option<i64> {
    loop {
        let request = match response {
            Response::Value(value) => return Some(value),
            Response::Restart => return None,
            Response::Signal(caught) => {
                run_handler(&caught);
                Request::LeaveHandler
            }
            Response::Break => {
                crate::sim::debugger_stops_here();
                Request::Again
            }
        };
        response = control().ask(request);
    }
}

pub(super) fn run_handler(caught: &Caught) {
    let mut context = [0_u64; 128];
    // SAFETY: the program gave this address as the handler of a signal.
    unsafe {
        let handler = std::mem::transmute::<u64, Handler>(caught.handler);
        handler(caught.signal, caught.info.as_ptr() as _, context.as_mut_ptr().cast());
    }
}

/// The simulator wakes nodes' tasks, and `build` makes values that nodes will use. Neither may bring
/// in the real time or real entropy.
#[cold]
fn call_from_harness(number: i64, arguments @ [a, b, c, ..]: [u64; 6]) -> i64 {
    let control = control();
    match number {
        SYS_write if a as i32 >= SHARED_EVENTFDS_FROM => {
            let mode = control.mode.replace(Mode::Harness);
            control.shared_eventfds.borrow_mut().push(a as i32);
            control.mode.set(mode);
            c as i64
        }
        SYS_futex if matches!(b as i32 & FUTEX_CMD_MASK, FUTEX_WAKE | FUTEX_WAKE_BITSET) => {
            control.futexes.borrow_mut().push(a);
            0
        }
        SYS_futex => {
            super::child::abandon("the simulator's own code waited for a lock that a node holds")
        }
        SYS_clock_gettime => {
            let nanos = face_of(a as i32).map_or(0, |face| FIRST_READINGS[face as usize]);
            // SAFETY: the caller gives a place for the time.
            unsafe { (b as *mut [i64; 2]).write([nanos / 1_000_000_000, 0]) };
            0
        }
        SYS_getrandom => {
            for place in 0..b as usize {
                control.entropy.set(control.entropy.get().with(0));
                // SAFETY: the caller gives a buffer of that length.
                unsafe { (a as *mut u8).add(place).write(control.entropy.get().0 as u8) };
            }
            b as i64
        }
        SYS_rt_sigprocmask if c != 0 => {
            // SAFETY: the caller gives a place for the old mask, which a new thread will inherit.
            unsafe { (c as *mut u64).write(0) };
            0
        }
        SYS_rseq | SYS_set_robust_list | SYS_rt_sigprocmask => 0,
        // A descriptor's number means something else to a node than to the real kernel.
        _ if number == SYS_clone3 || control.mode.get() == Mode::Node => -i64::from(ENOSYS),
        // SAFETY: the harness has asked for just this call.
        _ => unsafe { real_call(number, arguments) },
    }
}

unsafe extern "C" fn on_call(_: c_int, _: *mut siginfo_t, context: *mut ucontext_t) {
    const THREAD: u64 = (CLONE_VM | CLONE_THREAD | CLONE_SETTLS) as u64;
    // SAFETY: Linux gives the registers of the trapped call, and takes them back when this returns.
    let registers = unsafe { &mut (*context).uc_mcontext.gregs };
    let number = registers[REG_RAX as usize];
    note_disarmed();
    let arguments = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9]
        .map(|it| registers[it as usize] as u64);
    registers[REG_RAX as usize] = if number == SYS_clone && arguments[0] & THREAD == THREAD {
        // SAFETY: the flags say that it gives a stack and thread-locals.
        let fiber = unsafe { Fiber::cloned(registers) };
        control().new_stack.set(NEW_STACK.take());
        if control().is_in_node() {
            ask(Request::Thread(fiber, [arguments[0], arguments[2], arguments[3]]))
                .unwrap_or(-i64::from(EAGAIN))
        } else {
            control().returned.set(fiber);
            control().new_id_at.set(arguments[2]);
            1
        }
    } else {
        call(number, arguments)
    };
    // SAFETY: this handler now returns.
    unsafe { rearm_on_return(context) };
}

pub(super) unsafe extern "C" fn on_fault(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
) {
    // SAFETY: this is the handler.
    if unsafe { ends_step(context) } {
        return;
    }
    // SAFETY: Linux gives the cause and the registers.
    let (code, address, registers) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, &mut (*context).uc_mcontext.gregs) };
    let (control, next) = (control(), registers[REG_RIP as usize] as *const [u8; 3]);
    // SAFETY: with this code, it was the instruction itself that was refused, so it can be read.
    let counter_bytes =
        match (signal == SIGSEGV && code == SI_KERNEL).then(|| unsafe { next.read() }) {
            Some([0x0f, 0x31, _]) => 2,
            Some([0x0f, 0x01, 0xf9]) => 3,
            _ => 0,
        };
    let is_overflow = signal == SIGSEGV && STACKS.contains(&address);
    let is_stepping = signal == SIGTRAP && code == TRAP_TRACE;
    if is_stepping && !control.is_in_node() {
        return;
    }
    if counter_bytes > 0 && control.is_in_node() {
        // SAFETY: none of the harness's code reads the counter, so the thread is in its own.
        unsafe { set_aside(context, Cause::Counter(counter_bytes)) };
    } else if counter_bytes > 0 {
        give_counter(registers, FIRST_READINGS[0], counter_bytes);
    } else if control.is_in_node() {
        note_disarmed();
        control.ask(if is_overflow || is_stepping {
            Request::Fault(SIGSEGV, Some("overflowed its stack".to_owned()))
        } else {
            Request::Fault(signal, None)
        });
    } else if is_overflow && control.mode.get() == Mode::Node {
        let page = (address - address % PAGE_BYTES) as u64;
        // The simulator must finish its step, and may be the first to touch every further page. So the
        // processor traps after each instruction, until the node's own code is running and can be stopped.
        registers[REG_EFL as usize] |= STEP_FLAG;
        // SAFETY: the page is part of a guard, which is nobody else's.
        unsafe {
            real_call(
                SYS_mprotect,
                [page, PAGE_BYTES as u64, (PROT_READ | PROT_WRITE) as u64, 0, 0, 0],
            )
        };
    } else {
        super::child::abandon(
            "the simulator met a bad address; a node may have given one to a system call, or damaged the heap",
        );
    }
}

/// Does what the instruction of this length would, which is `rdtsc` or `rdtscp`.
pub(super) fn give_counter(registers: &mut [greg_t; 23], ticks: i64, length: i64) {
    (registers[REG_RAX as usize], registers[REG_RDX as usize]) = (ticks & 0xffff_ffff, ticks >> 32);
    registers[REG_RIP as usize] += length;
    if length == 3 {
        registers[REG_RCX as usize] = 0;
    }
}

/// Ends the node's process as `abort` would.
pub(super) extern "C" fn abort() -> ! {
    if control().is_in_node() {
        control().ask(Request::Fault(SIGABRT, None));
    }
    super::child::abandon("the run aborted outside any node")
}

/// The handlers of `atexit` are the C library's, and so belong to no one node.
pub(super) extern "C" fn exit(status: c_int) -> ! {
    if control().is_in_node() {
        call(SYS_exit_group, [status as u64, 0, 0, 0, 0, 0]);
    }
    super::child::abandon("code outside any node called `exit`")
}
