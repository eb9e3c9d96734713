//! Running real threads: their stops and their signals.

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use libc::*;

use super::breakpoints::{Purpose, Space};
use super::gate::{Gate, READINGS_MAX};
use super::memory::Stopped;
use super::notices::{Heard, Listener, Stops, was_withdrawn};
use super::processor::identity;
use super::tracee::{Info, Registers, Stop, Tracee, arguments_of, general_of};
use super::watchdog::Pulse;
use crate::Error;
use crate::engine::linux::code::Emulated;
use crate::engine::linux::front_end::{Call, Exit, Trouble};
use crate::kernel::{Caught, Class, Kernel, Memory, ProcessId, Reply, ThreadId, class_of};

pub(super) struct Thread {
    /// `None` once the real thread is gone.
    pub tracee: Option<Tracee>,
    pub registers: Registers,
    /// Whether the real thread has yet to be given them.
    pub has_new_registers: bool,
    pub space: usize,
    /// The program that we have launched it for, until it has started that.
    pub launched_for: Option<String>,
    /// A fault of its own, whose handler is to run.
    pub fault: Option<Box<Caught>>,
    /// The real signal with which it is to be resumed.
    pub signal: i32,
    /// Whether the breakpoint at its next instruction has been dealt with.
    pub is_past_breakpoint: bool,
    pub listener: Option<Listener>,
    /// The notice that it waits to have answered. Of its registers, only those of that call are then known.
    pub notice: Option<u64>,
    /// Whether a snapshot has set it back to just before a call that has been served.
    pub repeats_call: bool,
}

impl Thread {
    /// The real thread is gone, or soon will be.
    pub fn forget(&mut self) -> Option<Tracee> {
        (self.listener, self.notice) = (None, None);
        self.tracee.take()
    }
}

/// The real threads of a run. Dropping it ends them all.
pub(super) struct Guests {
    pub gate: Gate,
    pub pulse: Arc<Pulse>,
    /// With these, calls come as notices where they can.
    pub stops: Option<Stops>,
    /// By the kernel's ids, which it gives out in order.
    pub threads: Vec<Thread>,
    /// Each process's threads, its leader first.
    pub processes: Vec<Vec<ThreadId>>,
    pub spaces: Vec<Space>,
    /// Whether they are to stop before they make memory writable.
    pub guards_code: bool,
    pub objects_loaded: usize,
    pub calls: u64,
    /// The thread that ran last.
    pub latest: Option<Tracee>,
    /// What the clocks' count was when the running thread's stretch began.
    first_count: i64,
}

pub(super) fn failure(cause: io::Error) -> Error {
    Error::Input(format!("the linux engine cannot run a program: {cause}"))
}

impl Guests {
    pub fn new(stops: Option<Stops>, guards_code: bool) -> io::Result<Guests> {
        let (threads, processes, spaces) = Default::default();
        Ok(Guests {
            gate: Gate::new()?,
            pulse: Arc::default(),
            stops,
            threads,
            processes,
            spaces,
            guards_code,
            objects_loaded: 0,
            calls: 0,
            latest: None,
            first_count: 0,
        })
    }

    /// Of a thread that is gone, any use fails.
    #[inline]
    pub fn tracee(&self, thread: ThreadId) -> Tracee {
        self.threads[thread.0].tracee.unwrap_or(Tracee(-1))
    }

    #[inline]
    pub fn memory(&self, thread: ThreadId) -> Stopped<'_> {
        Stopped::new(self.tracee(thread), &self.threads[thread.0].registers, &self.gate)
    }

    pub fn space(&mut self, thread: ThreadId) -> &mut Space {
        &mut self.spaces[self.threads[thread.0].space]
    }

    /// Brings a thread that waits for an answer to a stop, where all of it can be reached.
    pub fn stop(&mut self, thread: ThreadId) -> io::Result<()> {
        let state = &mut self.threads[thread.0];
        let (Some(_), Some(tracee)) = (state.notice.take(), state.tracee) else { return Ok(()) };
        tracee.signal(SIGSTOP);
        tracee.wait_for_anything()?;
        let Registers { rax, orig_rax, .. } = state.registers;
        state.registers = Registers { rax, orig_rax, ..tracee.registers()? };
        state.has_new_registers = true;
        Ok(())
    }

    pub fn kill(&mut self, process: ProcessId) {
        let threads = self.processes.get_mut(process.0).map(std::mem::take).unwrap_or_default();
        let tracees: Vec<_> =
            threads.iter().filter_map(|thread| self.threads[thread.0].forget()).collect();
        for tracee in &tracees {
            tracee.signal(SIGKILL);
        }
        // A leader is not gone until its other threads have been reaped.
        tracees.into_iter().rev().for_each(Tracee::reap);
    }

    /// At `rt_sigreturn` its registers are not yet those that a handler must come back to.
    #[inline]
    pub fn takes_signals(&self, thread: ThreadId) -> bool {
        let state = &self.threads[thread.0];
        state.fault.is_none() && state.registers.orig_rax != SYS_rt_sigreturn as u64
    }

    #[inline]
    pub fn begin_stretch(
        &mut self,
        kernel: &Kernel,
        thread: ThreadId,
        caught: Option<Caught>,
    ) -> io::Result<()> {
        if caught.is_some() {
            self.stop(thread)?;
        }
        let (tracee, node, state) =
            (self.tracee(thread), kernel.node_of(thread), &mut self.threads[thread.0]);
        if let Some(caught) = caught.or(state.fault.take().map(|it| *it)) {
            state.signal = prepare_handler(tracee, &state.registers, &self.gate, &caught)?;
            state.is_past_breakpoint = false;
        }
        state.has_new_registers = true;
        // Under a throttle time passes between any two readings, so each must be a call.
        self.first_count = if kernel.is_throttled(node) { READINGS_MAX } else { 0 };
        self.gate.swap_clocks(kernel.next_readings(node), self.first_count);
        self.pulse.is_by_request.store(self.threads[thread.0].listener.is_some(), Relaxed);
        self.latest = Some(tracee);
        self.pulse.set_running(self.latest);
        Ok(())
    }

    #[inline]
    pub fn end_stretch(&mut self, kernel: &mut Kernel, thread: ThreadId) {
        self.pulse.set_running(None);
        let clocks = self.gate.swap_clocks([0; 2], 0);
        if let count @ 1.. = clocks.count - self.first_count {
            kernel.note_readings(
                kernel.node_of(thread),
                clocks.readings[0],
                count,
                clocks.saw_wall != 0,
            );
            kernel.count_readings(thread, count as u32);
        }
    }

    #[inline]
    pub fn resume(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        call: &mut Call,
    ) -> Result<Exit, Trouble> {
        let tracee = self.tracee(thread);
        loop {
            let heard = self.go(thread)?;
            let state = &mut self.threads[thread.0];
            let stop = match heard {
                Heard::Stop(stop) => stop,
                Heard::Call { id } => {
                    state.notice = Some(id);
                    *call = (state.registers.orig_rax as i64, arguments_of(&state.registers));
                    return Ok(Exit::Call);
                }
            };
            if let Stop::Gone(status) = stop {
                state.tracee = None;
                return Err(match WTERMSIG(status) {
                    SIGSYS => Trouble::Unsupported("a 32-bit system call".to_owned()),
                    _ => io::Error::other("it was killed from outside, perhaps for want of memory")
                        .into(),
                });
            }
            state.registers = tracee.registers()?;
            let (number, arguments) =
                (state.registers.orig_rax as i64, arguments_of(&state.registers));
            let is_call = stop == Stop::Signal(SIGSTOP)
                && state.listener.is_some()
                && was_withdrawn(&state.registers);
            match if is_call { Stop::Call } else { stop } {
                Stop::Call if std::mem::take(&mut state.repeats_call) => {}
                Stop::Call if number == SYS_mprotect => {
                    self.space(thread)
                        .give_up(tracee, arguments[0]..arguments[0].saturating_add(arguments[1]))?;
                }
                Stop::Call => {
                    *call = (number, arguments);
                    return Ok(Exit::Call);
                }
                Stop::Signal(SIGSTOP) => {
                    state.registers.orig_rax = u64::MAX;
                    return Ok(self.pulse.interruption());
                }
                Stop::Signal(signal) => {
                    (state.registers.orig_rax, state.has_new_registers) = (u64::MAX, true);
                    if let Some(exit) = self.take_signal(kernel, thread, signal, tracee.info()?)? {
                        return Ok(exit);
                    }
                }
                _ => {}
            }
        }
    }

    /// Lets the thread run until its next stop.
    #[inline]
    fn go(&mut self, thread: ThreadId) -> io::Result<Heard> {
        let Thread { listener, notice, registers, .. } = &mut self.threads[thread.0];
        if let (Some(listener), Some(id)) = (listener, *notice) {
            if listener.answer(id, registers.rax as i64) {
                (*notice, self.threads[thread.0].has_new_registers) = (None, false);
                return self.wait(thread);
            }
            self.stop(thread)?;
        }
        let (tracee, state) = (self.tracee(thread), &mut self.threads[thread.0]);
        if std::mem::take(&mut state.has_new_registers) {
            tracee.set_registers(&state.registers)?;
        }
        let (signal, address) = (std::mem::take(&mut state.signal), state.registers.rip);
        if std::mem::take(&mut state.is_past_breakpoint)
            && self.space(thread).purpose_at(address).is_some()
        {
            self.space(thread).remove(tracee, &[address])?;
            let stop = tracee.step()?;
            self.space(thread).plant(tracee, &[(address, Purpose::Lasting)])?;
            if stop != Stop::Signal(SIGTRAP) {
                return Ok(Heard::Stop(stop));
            }
        }
        tracee.go(signal)?;
        self.wait(thread)
    }

    #[inline]
    fn wait(&mut self, thread: ThreadId) -> io::Result<Heard> {
        let (tracee, state) = (self.tracee(thread), &mut self.threads[thread.0]);
        match (&state.listener, &self.stops) {
            (Some(listener), Some(stops)) => {
                listener.wait(tracee, (stops, &self.pulse), &mut state.registers)
            }
            _ => tracee.wait_or_interruption().map(Heard::Stop),
        }
    }

    /// For a probe. An instruction that faults is left undone, to fault again when the thread is resumed.
    pub fn step(&mut self, thread: ThreadId) -> Option<()> {
        let tracee = self.tracee(thread);
        let stop = tracee.step().ok()?;
        self.threads[thread.0].registers =
            Registers { orig_rax: u64::MAX, ..tracee.registers().ok()? };
        (stop == Stop::Signal(SIGTRAP)).then_some(())
    }

    pub fn vectors(&self, thread: ThreadId) -> Option<u64> {
        let vectors = self.tracee(thread).vectors().ok()?;
        Some(rustc_hash::FxBuildHasher.hash_one((vectors.xmm_space, vectors.st_space)))
    }

    /// `None` if the thread is simply to go on.
    fn take_signal(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        signal: i32,
        info: Info,
    ) -> io::Result<Option<Exit>> {
        let (tracee, next) = (self.tracee(thread), self.threads[thread.0].registers.rip);
        let purpose =
            self.space(thread).purpose_at(next.wrapping_sub(1)).filter(|_| signal == SIGTRAP);
        let counter_bytes = match (signal == SIGSEGV).then(|| self.memory(thread).array(next)) {
            Some(Ok([0x0f, 0x31, _])) => 2,
            Some(Ok([0x0f, 0x01, 0xf9])) => 3,
            _ => 0,
        };
        let state = &mut self.threads[thread.0];
        let registers = &mut state.registers;
        match purpose {
            Some(Purpose::Emulated(instruction)) => {
                emulate(instruction, registers, |bytes| {
                    kernel.entropy(kernel.node_of(thread), bytes)
                });
                Ok(None)
            }
            Some(purpose) => {
                (registers.rip, state.is_past_breakpoint) = (next - 1, purpose == Purpose::Lasting);
                if purpose == Purpose::Once {
                    self.space(thread).remove(tracee, &[next - 1])?;
                }
                Ok(Some(Exit::Breakpoint(next - 1)))
            }
            None if counter_bytes > 0 => {
                let ticks = kernel.read_counter(thread);
                (registers.rax, registers.rdx, registers.rip) =
                    (ticks & 0xffff_ffff, ticks >> 32, next + counter_bytes);
                if counter_bytes == 3 {
                    registers.rcx = 0;
                }
                Ok(Some(Exit::Counter))
            }
            None => {
                state.fault = kernel.enter_handler(thread, signal, info).map(Box::new);
                Ok(Some(Exit::Other))
            }
        }
    }

    #[inline]
    pub fn serve(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        (number, arguments): Call,
    ) -> Result<Reply, Trouble> {
        self.calls += 1;
        let reply = if number == SYS_rt_sigreturn {
            kernel.leave_handler(thread);
            return Ok(Reply::Done(0));
        } else if class_of(number) == Class::FrontEnd {
            self.serve_birth(kernel, thread, (number, arguments))?
        } else {
            let mut memory = self.memory(thread);
            let reply = kernel.syscall(thread, number, arguments, &mut memory);
            if let Some(code) = memory.new_code {
                self.load(thread, code)?;
            }
            reply
        };
        if let Reply::Restart = reply {
            self.stop(thread)?;
        }
        let registers = &mut self.threads[thread.0].registers;
        match reply {
            Reply::Blocked | Reply::Unsupported(_) => return Ok(reply),
            Reply::Done(value) => registers.rax = value as u64,
            Reply::Restart => (registers.rax, registers.rip) = (number as u64, registers.rip - 2),
        }
        registers.orig_rax = u64::MAX;
        let process = kernel.process_of(thread);
        if number == SYS_exit && !kernel.threads_of(process).is_empty() {
            self.end_thread(process, thread)?;
        }
        Ok(reply)
    }
}

/// The thread has just run the breakpoint that stands for the instruction.
fn emulate(instruction: Emulated, registers: &mut Registers, fill: impl FnOnce(&mut [u8])) {
    const CARRY: u64 = 1;
    const ARITHMETIC_FLAGS: u64 = 0x8d5;
    match instruction {
        Emulated::Identity => {
            [registers.rax, registers.rbx, registers.rcx, registers.rdx] =
                identity(registers.rax as u32, registers.rcx as u32).map(u64::from);
            registers.rip += 1;
        }
        Emulated::Random { register, bytes, length } => {
            let target = general_of(registers).into_iter().nth(register.into());
            if let Some(target) = target {
                // Only a write of two bytes leaves the rest of a register as it was.
                let mut value = if bytes == 2 { target.to_le_bytes() } else { [0; 8] };
                fill(&mut value[..bytes.into()]);
                *target = u64::from_le_bytes(value);
            }
            registers.eflags = (registers.eflags & !ARITHMETIC_FLAGS) | CARRY;
            registers.rip += u64::from(length) - 1;
        }
    }
}

/// The real kernel builds the handler's frame. It masks nothing, since the model keeps the masks.
fn prepare_handler(
    tracee: Tracee,
    registers: &Registers,
    gate: &Gate,
    caught: &Caught,
) -> io::Result<i32> {
    let flags = (caught.flags | SA_NODEFER as u64) & !u64::from(SA_RESETHAND as u32);
    let action = gate
        .place([caught.handler, flags, caught.restorer, 0].map(u64::to_le_bytes).as_flattened());
    // This also leaves the thread at a stop for a signal, where any other can be put in its place.
    tracee.call(
        registers,
        SYS_rt_sigaction,
        [caught.signal as u64, action.unwrap_or_default(), 0, 8, 0, 0],
    )?;
    tracee.set_info(&caught.info).map(|()| caught.signal)
}

impl Drop for Guests {
    fn drop(&mut self) {
        for process in 0..self.processes.len() {
            self.kill(ProcessId(process));
        }
    }
}
