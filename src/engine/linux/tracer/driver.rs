//! The tracer as the driver sees it: real threads, under the supervisor of their programs.

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::breakpoints::Purpose;
use super::core_file::Cores;
use super::guests::Guests;
use super::loading::Loading;
use super::snapshots::Line;
use super::tracee::{arguments_of, general_of};
use super::watchdog::Watchdog;
use crate::engine::linux::code::{Loaded, Registers};
use crate::engine::linux::front_end::{Call, Exit, FrontEnd, Idle, Trouble};
use crate::engine::native::{self, Tasks};
use crate::kernel::{Caught, Death, Event, Guest, Kernel, Reply, ThreadId};
use crate::programs::Supervisor;
use crate::sim::{Heartbeat, Simulation};
use crate::{Error, NodeId};

/// Who waits for a run.
#[derive(Clone)]
pub(super) enum Audience {
    /// The run is made on a thread of the harness.
    Thread(Arc<Heartbeat>),
    /// It is made in a process of its own, which ends if the `lifeline` is hung up.
    Process { line: Rc<Line>, lifeline: Rc<Line> },
}

impl Audience {
    pub fn lifeline(&self) -> std::io::Result<Option<OwnedFd>> {
        match self {
            Audience::Thread(_) => Ok(None),
            Audience::Process { lifeline, .. } => lifeline.duplicate().map(Some),
        }
    }

    /// `false` if nobody waits any more.
    fn tell(&self, whereabouts: String) -> bool {
        match self {
            Audience::Thread(heartbeat) => {
                heartbeat.set_whereabouts(Some(whereabouts));
                !heartbeat.is_cancelled()
            }
            Audience::Process { line, .. } => line.tell(whereabouts),
        }
    }
}

pub(super) struct Tracer<'a> {
    pub simulation: Simulation,
    pub guests: Guests,
    pub watchdog: Option<Watchdog>,
    pub tasks: Tasks,
    pub supervisor: Supervisor<'a>,
    pub audience: Audience,
    pub loading: Option<Loading>,
    /// The driver is to return once guests have made so many calls, and none can run.
    pub pause_at_calls: u64,
    pub is_paused: bool,
    /// If they are wanted, a process that dies of a fault leaves one.
    pub cores: Option<Cores>,
}

impl Tracer<'_> {
    fn feed_consoles(&mut self, kernel: &mut Kernel) {
        for node in self.simulation.roster().all() {
            let console = self.simulation.console(node);
            if let Some(console) = console.filter(|it| !it.input.borrow().is_empty()) {
                kernel.feed(node, &console.input.take());
            }
        }
    }

    fn boot(&mut self, kernel: &mut Kernel, node: NodeId) -> Result<(), Error> {
        if let Some(console) = self.simulation.console(node) {
            console.clear();
            kernel.open_input(node);
        }
        if let Some(task) = self.simulation.start(node) {
            native::spawn(task);
        }
        let known = self.guests.threads.len();
        self.supervisor.boot(kernel, &mut self.guests, node)?;
        if let Some(loading) = &mut self.loading {
            for new in known..self.guests.threads.len() {
                loading.add(ThreadId(new));
            }
        }
        Ok(())
    }
}

impl FrontEnd for Tracer<'_> {
    const IS_SHARED: bool = false;

    /// A slow run says how far it is, and stops if nobody waits for it any more.
    #[inline]
    fn look_up(&mut self, kernel: &mut Kernel) -> Result<(), Error> {
        if self.guests.pulse.has_ticked()
            && !self.audience.tell(self.supervisor.whereabouts(kernel))
        {
            return Err(Error::Input("the run was cancelled".to_owned()));
        }
        Ok(())
    }

    fn take_event(&mut self, kernel: &mut Kernel, event: Event, stacks: &str) -> Result<(), Error> {
        match event {
            Event::Boot(node) => self.boot(kernel, node)?,
            Event::Gone(process, death, mut threads) => {
                if let (Some(cores), Death::Signal(signal), true) =
                    (&mut self.cores, death, death.is_fault())
                {
                    threads.sort_by_key(|thread| {
                        Some(self.guests.tracee(*thread)) != self.guests.latest
                    });
                    cores.write(&mut self.guests, kernel, &threads, signal)?;
                }
                self.guests.kill(process);
            }
            Event::Crashed(node) => {
                self.supervisor.take_crash(node);
                self.tasks.kill(node);
            }
            Event::Line(line) => self.supervisor.take_line(kernel, line),
            Event::Displaced(node, path) => self.supervisor.output.take_displacement(node, path),
            Event::Died(demise) => self.supervisor.take_death(kernel, &demise, stacks)?,
            Event::Run(_) | Event::Doomed(_) => {}
        }
        Ok(())
    }

    fn attend(&mut self, kernel: &mut Kernel) -> Result<Idle, Error> {
        if self.tasks.poll_one() {
            self.feed_consoles(kernel);
            return Ok(Idle::LookAgain);
        }
        Ok(match () {
            _ if self.simulation.steps().is_none() => Idle::End,
            _ if self.supervisor.attend(kernel, &mut self.guests)? => Idle::LookAgain,
            _ if self.supervisor.is_stage_over() => Idle::End,
            _ if self.loading.as_ref().is_some_and(|it| it.is_over(kernel)) => Idle::End,
            _ if self.guests.calls >= self.pause_at_calls => {
                self.is_paused = true;
                Idle::End
            }
            _ => Idle::Advance,
        })
    }

    fn take_refusal(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        program: &str,
        cause: &str,
    ) -> Result<(), Error> {
        self.supervisor.take_refusal(kernel.node_of(thread), program, cause)?;
        kernel.refuse_start(kernel.process_of(thread), &format!("{program}: {cause}"));
        Ok(())
    }

    fn overdue_client(&mut self) -> Option<NodeId> {
        self.supervisor.overdue_client()
    }

    fn first_call(&mut self, thread: ThreadId) -> Option<Call> {
        let state = &self.guests.threads[thread.0];
        state.launched_for.as_ref().map(|_| (libc::SYS_execve, arguments_of(&state.registers)))
    }

    #[inline]
    fn serve(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Reply, Trouble> {
        if self.loading.as_mut().is_some_and(|it| it.holds(thread, call)) {
            kernel.set_aside(thread, None);
            return Ok(Reply::Blocked);
        }
        self.guests.serve(kernel, thread, *call)
    }

    fn takes_signals(&self, thread: ThreadId) -> bool {
        self.guests.takes_signals(thread)
    }

    fn begin_stretch(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        caught: Option<Box<Caught>>,
    ) -> Result<(), Trouble> {
        Ok(self.guests.begin_stretch(kernel, thread, caught.map(|it| *it))?)
    }

    fn resume(
        &mut self,
        kernel: &mut Kernel,
        thread: ThreadId,
        call: &mut Call,
    ) -> Result<Exit, Trouble> {
        self.guests.resume(kernel, thread, call)
    }

    fn end_stretch(&mut self, kernel: &mut Kernel, thread: ThreadId) {
        self.guests.end_stretch(kernel, thread);
    }

    fn memory(&mut self, thread: ThreadId) -> impl Guest {
        self.guests.memory(thread)
    }

    fn registers(&mut self, thread: ThreadId) -> Option<Registers> {
        self.guests.stop(thread).ok()?;
        let real = &mut self.guests.threads[thread.0].registers;
        Some(Registers {
            general: general_of(real).map(|it| *it),
            next_instruction: real.rip,
            flags: real.eflags & Registers::COMPUTED_FLAGS,
            segments: [real.fs_base, real.gs_base],
        })
    }

    fn vectors(&mut self, thread: ThreadId) -> Option<u64> {
        self.guests.vectors(thread)
    }

    fn step(&mut self, thread: ThreadId) -> Option<()> {
        self.guests.step(thread)
    }

    fn expect_spins(&mut self) {
        self.guests.pulse.has_spun.store(true, Relaxed);
    }

    fn objects(&mut self, thread: ThreadId) -> Rc<[Loaded]> {
        Rc::clone(&self.guests.space(thread).objects)
    }

    fn arm(&mut self, thread: ThreadId, addresses: &[u64]) -> Result<(), Trouble> {
        if self.guests.space(thread).is_armed_with(addresses) {
            return Ok(());
        }
        self.guests.stop(thread)?;
        let tracee = self.guests.tracee(thread);
        Ok(self.guests.space(thread).arm(tracee, addresses)?)
    }

    fn plant_once(&mut self, thread: ThreadId, addresses: &[u64]) -> Result<(), Trouble> {
        if !addresses.is_empty() {
            self.guests.stop(thread)?;
        }
        let wanted: Vec<_> = addresses.iter().map(|address| (*address, Purpose::Once)).collect();
        let tracee = self.guests.tracee(thread);
        Ok(self.guests.space(thread).plant(tracee, &wanted)?)
    }
}
