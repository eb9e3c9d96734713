//! Running the nodes' threads as fibers, and answering their calls.
#![expect(
    non_upper_case_globals,
    reason = "the calls' numbers keep the names that libc gives them"
)]

use std::hash::BuildHasher;
use std::rc::Rc;

use libc::*;

use super::Inside;
use crate::Error;
use crate::engine::linux::code::{Loaded, Names, Registers, unwind};
use crate::engine::linux::front_end::{Call, Exit, FrontEnd, Idle, Trouble};
use crate::engine::linux::inside::control::{Request, Response};
use crate::engine::linux::inside::fiber::{Fiber, release_stack};
use crate::engine::linux::inside::interruptions::{Cause, STEP_FLAG, WIRES, arm_alternate};
use crate::engine::linux::inside::memory::Guarded;
use crate::engine::linux::inside::{boot, traps};
use crate::kernel::{
    Caught, Class, Death, Event, Guest, Kernel, Memory, Reply, SHARED_EVENTFDS_FROM, ThreadId,
    call_name, class_of,
};
use crate::sim::Panic;

const PANICKED: Death = Death::Status(101);

impl Inside {
    #[inline]
    fn pass_on_wakes(&mut self, kernel: &mut Kernel) {
        if !self.control.shared_eventfds.borrow().is_empty()
            || !self.control.futexes.borrow().is_empty()
        {
            self.drain_wakes(kernel);
        }
    }

    #[cold]
    fn drain_wakes(&mut self, kernel: &mut Kernel) {
        for number in self.control.shared_eventfds.borrow_mut().drain(..) {
            kernel.wake_eventfd(number);
        }
        for address in self.control.futexes.borrow_mut().drain(..) {
            kernel.wake_address(address);
        }
    }

    /// The thread must be in a call.
    #[inline]
    fn break_if_due(&mut self, kernel: &Kernel, thread: ThreadId) {
        if self.control.breaks.get() == Some(kernel.node_of(thread)) && arm_alternate() {
            self.control.breaks.take();
            self.control.resume(&mut self.threads[thread.0].fiber, Some(Response::Break));
        }
    }

    /// Of a thread that is interrupted.
    fn saved_registers(&mut self, thread: ThreadId) -> Option<&mut [greg_t; 23]> {
        // SAFETY: the context is on the stack of a handler that is suspended.
        self.threads[thread.0].context.map(|context| unsafe { &mut (*context).uc_mcontext.gregs })
    }

    #[cold]
    fn take_interruption(&mut self, kernel: &mut Kernel, thread: ThreadId) -> Exit {
        let Some((context, cause)) = self.control.interruption.take() else { return Exit::Other };
        self.threads[thread.0].context = Some(context);
        let Some(registers) = self.saved_registers(thread) else { return Exit::Other };
        match cause {
            Cause::Breakpoint => Exit::Breakpoint(registers[REG_RIP as usize] as u64),
            Cause::Counter(length) => {
                traps::give_counter(registers, kernel.read_counter(thread) as i64, length);
                Exit::Counter
            }
            Cause::Tick { ticks, is_overdue } => Exit::Interrupted { ticks, is_overdue },
            Cause::Step(_) => Exit::Other,
        }
    }

    fn take_request(&mut self, kernel: &mut Kernel, thread: ThreadId, request: Request) {
        let (node, process) = (kernel.node_of(thread), kernel.process_of(thread));
        match request {
            Request::LeaveHandler => kernel.leave_handler(thread),
            Request::Thread(fiber, arguments) => {
                let tid = kernel
                    .admit_birth(thread)
                    .map(|()| self.start_thread(kernel, thread, fiber, arguments));
                self.threads[thread.0]
                    .responses
                    .push(Response::Value(tid.unwrap_or_else(|errno| -errno.0).into()));
            }
            Request::Panic(panic) if !kernel.has_excuse(node, PANICKED) => {
                let panic = panic.unwrap_or_else(|| self.hidden_panic(kernel, thread));
                self.simulation.fail(node, panic)
            }
            // To unwrap an error of the disk is one way to stop on it.
            Request::Panic(_) => kernel.end_process(process, PANICKED),
            Request::Fault(signal, cause) => {
                self.processes[process.0].cause = cause;
                kernel.end_process(process, Death::Signal(signal));
            }
            Request::Call | Request::Again => {}
        }
    }

    fn start_thread(
        &mut self,
        kernel: &mut Kernel,
        creator: ThreadId,
        fiber: Fiber,
        [flags, parent_at, child_at]: [u64; 3],
    ) -> i32 {
        let new = kernel.start_thread(creator);
        self.add_thread(fiber);
        if flags & CLONE_PARENT_SETTID as u64 != 0 {
            let _ = self.memory.put_int(parent_at, kernel.tid(new));
        }
        if flags & CLONE_CHILD_CLEARTID as u64 != 0 {
            kernel.set_clear_address(new, child_at);
        }
        kernel.tid(new)
    }

    /// One that the program's own hook has dealt with.
    fn hidden_panic(&mut self, kernel: &mut Kernel, thread: ThreadId) -> Panic {
        let (objects, mut names) = (self.code.objects(), Names::default());
        let addresses =
            self.registers(thread).map(|it| unwind(&mut Guarded, &objects, it)).unwrap_or_default();
        let mut frames =
            addresses.into_iter().flat_map(|address| names.frames_at(&objects, address));
        let own = frames.find(|frame| !frame.is_standard() && !frame.is_misrules());
        let place =
            own.map_or("an unknown place".to_owned(), |frame| frame.line.unwrap_or(frame.function));
        let output = kernel.last_lines(kernel.node_of(thread)).join("\n    ");
        let message =
            format!("the program's own panic hook took the message. Its output ends: {output}");
        Panic { place, message, runtime: None }
    }

    #[inline]
    fn answer(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        &(number, arguments): &Call,
    ) -> Reply {
        match (class_of(number), number) {
            // The C library aborts if it cannot register a new thread, and there is no heap to extend.
            (_, SYS_rseq | SYS_brk) => Reply::Done(0),
            // A node's handlers run on its threads' own stacks.
            (_, SYS_sigaltstack) if arguments[1] == 0 => Reply::Done(0),
            (_, SYS_sigaltstack) => {
                let written = self.memory.put_words(arguments[1], [0, SS_DISABLE as u64, 0]);
                Reply::Done(written.map_or_else(|errno| -i64::from(errno.0), |()| 0))
            }
            // SAFETY: the node has asked for this, of memory that it may use.
            (Class::Native, SYS_mprotect | SYS_madvise | SYS_mincore) => {
                Reply::Done(unsafe { traps::real_call(number, arguments) })
            }
            (Class::FrontEnd, _) => kernel.refuse(&format!(
                "{} to start a child process (a cluster file can run programs)",
                call_name(number)
            )),
            _ => match kernel.syscall(thread, number, arguments, &mut self.memory) {
                // The test keeps a channel between two nodes, and this one wakes the other's runtime.
                Reply::Done(error)
                    if error == -i64::from(EBADF)
                        && number == SYS_write
                        && arguments[0] as i32 >= SHARED_EVENTFDS_FROM =>
                {
                    kernel.wake_eventfd(arguments[0] as i32);
                    Reply::Done(8)
                }
                reply => reply,
            },
        }
    }
}

impl FrontEnd for Inside {
    const IS_SHARED: bool = true;

    #[inline]
    fn look_up(&mut self, kernel: &mut Kernel) -> Result<(), Error> {
        self.pass_on_wakes(kernel);
        Ok(())
    }

    fn take_event(&mut self, kernel: &mut Kernel, event: Event, stacks: &str) -> Result<(), Error> {
        match event {
            Event::Boot(node) => self.boot(kernel, node),
            Event::Gone(process, ..) => self.forget(process),
            Event::Line(line) => {
                self.output.digest_line(&line);
                self.output.take_line(&line);
                self.simulation.reach_line(line.node, &line.text);
            }
            Event::Displaced(node, path) => self.output.take_displacement(node, path),
            Event::Died(demise) if demise.death == Death::Status(0) => {
                self.simulation.end_client(demise.node)
            }
            Event::Died(demise) => {
                let cause = self.processes[demise.process.0].cause.clone();
                let stacks = if cause.as_ref().is_some_and(|it| it.starts_with(boot::RETURNED)) {
                    ""
                } else {
                    stacks
                };
                let what = format!("it {}", cause.unwrap_or_else(|| demise.death.to_string()));
                self.output.take_failure(kernel, &demise, (&what, stacks), true);
            }
            Event::Run(_) | Event::Doomed(_) | Event::Crashed(_) => {}
        }
        Ok(())
    }

    #[inline]
    fn attend(&mut self, _: &mut Kernel) -> Result<Idle, Error> {
        if let Some(edges) = &mut self.edges {
            edges.look(&self.simulation);
        }
        Ok(Idle::Advance)
    }

    #[inline]
    fn enter(&mut self, kernel: &Kernel, thread: ThreadId) {
        self.load(kernel.process_of(thread));
    }

    #[inline]
    fn serve(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Reply, Trouble> {
        let reply = self.answer(kernel, thread, call);
        self.break_if_due(kernel, thread);
        let state = &mut self.threads[thread.0];
        match reply {
            Reply::Done(_) if call.0 == SYS_exit => release_stack(state.stack),
            Reply::Done(value) => state.responses.push(Response::Value(value)),
            Reply::Restart => state.responses.push(Response::Restart),
            Reply::Blocked | Reply::Unsupported(_) => {}
        }
        Ok(reply)
    }

    /// A new thread has made no call in which a handler could run.
    #[inline]
    fn takes_signals(&self, thread: ThreadId) -> bool {
        !self.threads[thread.0].responses.is_empty() || self.threads[thread.0].context.is_some()
    }

    #[inline]
    fn begin_stretch(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        caught: Option<Box<Caught>>,
    ) -> Result<(), Trouble> {
        self.control.stretches.update(|count| count + 1);
        let state = &mut self.threads[thread.0];
        if state.context.is_some() {
            if let Some(caught) = caught {
                state.context = None;
                state.responses.push(Response::Restart);
                self.control.caught.set(Some(caught));
            }
            return Ok(());
        }
        if !state.responses.is_empty() {
            self.break_if_due(kernel, thread);
        }
        let response =
            caught.map(Response::Signal).or_else(|| self.threads[thread.0].responses.pop());
        self.response = Some(response.unwrap_or(Response::Restart));
        Ok(())
    }

    #[inline]
    fn resume(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        call: &mut Call,
    ) -> Result<Exit, Trouble> {
        let state = &mut self.threads[thread.0];
        if state.context.take().is_none() && !arm_alternate() {
            return Err(std::io::Error::other("there is no room for more stacks").into());
        }
        let Some(request) = self.control.resume(&mut state.fiber, self.response.take()) else {
            return Ok(self.take_interruption(kernel, thread));
        };
        self.pass_on_wakes(kernel);
        match request {
            Request::Call => {
                *call = self.control.call.get();
                return Ok(Exit::Call);
            }
            _ if kernel.is_dead(thread) => {}
            request => self.take_request(kernel, thread, request),
        }
        Ok(Exit::Other)
    }

    fn memory(&mut self, _: ThreadId) -> impl Guest {
        Guarded
    }

    fn registers(&mut self, thread: ThreadId) -> Option<Registers> {
        // SAFETY: only the driver runs, so every thread is suspended.
        let suspended = unsafe { self.threads[thread.0].fiber.registers() };
        let Some(saved) = self.saved_registers(thread) else { return Some(suspended) };
        Some(Registers {
            segments: suspended.segments,
            ..Registers::of_context(std::array::from_fn(|it| saved[it] as u64))
        })
    }

    fn vectors(&mut self, thread: ThreadId) -> Option<u64> {
        // SAFETY: the context is on the stack of a handler that is suspended, and so is what it leads to.
        let saved = unsafe { &*(*self.threads[thread.0].context?).uc_mcontext.fpregs };
        Some(
            rustc_hash::FxBuildHasher
                .hash_one((saved._xmm.map(|it| it.element), saved._st.map(|it| it.significand))),
        )
    }

    fn step(&mut self, thread: ThreadId) -> Option<()> {
        self.saved_registers(thread)?[REG_EFL as usize] |= STEP_FLAG;
        // SAFETY: the wires are in place, and only the driver sets this.
        let probe = |is_on| unsafe { (*WIRES).is_probing = is_on };
        probe(true);
        self.control.resume(&mut self.threads[thread.0].fiber, None);
        probe(false);
        let (context, cause) = self.control.interruption.take()?;
        self.threads[thread.0].context = Some(context);
        self.saved_registers(thread)?[REG_EFL as usize] &= !STEP_FLAG;
        matches!(cause, Cause::Step(true)).then_some(())
    }

    fn expect_spins(&mut self) {
        self.control.has_spun.set(true);
    }

    fn objects(&mut self, _: ThreadId) -> Rc<[Loaded]> {
        self.code.objects()
    }

    fn arm(&mut self, _: ThreadId, addresses: &[u64]) -> Result<(), Trouble> {
        Ok(self.code.arm(addresses)?)
    }

    fn is_armed(&self, address: u64) -> bool {
        self.code.is_armed(address)
    }

    fn plant_once(&mut self, _: ThreadId, addresses: &[u64]) -> Result<(), Trouble> {
        Ok(self.code.plant_once(addresses)?)
    }

    fn stray_hits(&mut self) -> Vec<u64> {
        self.code.stray_hits()
    }
}
