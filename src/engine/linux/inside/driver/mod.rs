//! A run of Rust code: its start and end, and the lives of its nodes with their statics.

mod threads;

use std::os::unix::ffi::OsStringExt;

use libc::{SIGPIPE, pthread_key_delete, ucontext_t};

use super::boot::{self, Environment};
use super::control::{Control, Mode, Response, control};
use super::edges::Edges;
use super::fiber::Fiber;
use super::inheritance::Inheritance;
use super::memory::OwnMemory;
use super::own_code::OwnCode;
use super::statics::Statics;
use super::traps;
use crate::engine::linux::drive::Driver;
use crate::engine::runtimes::spawn;
use crate::kernel::{Host, Kernel, Memory, Options, ProcessId};
use crate::programs::Output;
use crate::sim::{Feedback, NodeHandle, Record, RunOptions, Setup, Sights, Simulation};
use crate::{Error, NodeId};

/// Enough for a multi-thread runtime to have several workers, and the same on every host.
const PROCESSORS: u32 = 2;

struct Thread {
    fiber: Fiber,
    stack: (usize, usize),
    /// Set while it is interrupted, to the registers with which it will go on.
    context: Option<*mut ucontext_t>,
    /// What it is told when it next runs, and under that what each handler of a signal has interrupted.
    responses: Vec<Response>,
}

struct Process {
    node: NodeHandle,
    statics: Vec<u8>,
    environment: Environment,
    /// Why it ended, if its status does not say.
    cause: Option<String>,
}

struct Inside {
    control: &'static Control,
    simulation: Simulation,
    output: Output,
    memory: OwnMemory,
    /// By the kernel's ids, which it gives out in order.
    threads: Vec<Thread>,
    processes: Vec<Process>,
    /// With the blocks of the heap that belong to them.
    statics: Statics,
    boot_image: Vec<u8>,
    /// Whose statics are in place.
    loaded: Option<ProcessId>,
    environment: Environment,
    program: Vec<u8>,
    code: OwnCode,
    /// What the thread whose stretch has begun is to be told.
    response: Option<Response>,
    edges: Option<Edges>,
}

pub(in crate::engine) fn run(setup: Setup, options: RunOptions) -> Result<Record, Error> {
    let control = control();
    control.set_mode(Mode::Harness);
    let inheritance = control.inheritance.get_or_init(|| Inheritance::find(&setup.closures()));
    let statics = control.statics.with(&inheritance.blocks);
    traps::start_watchdog(options.heartbeat.patience());
    let edges =
        (options.feedback == Feedback::Edges).then(|| Edges::new(options.plan.window_nanos));
    let simulation =
        control.simulation.get_or_init(|| Simulation::new(setup, options.clone(), spawn));
    simulation.defer_breakpoints(|node| {
        let control = super::control::control();
        control.breaks.set(Some(node).filter(|_| control.mode.get() != Mode::Node));
        control.breaks.get().is_some()
    });
    let machines = Options {
        host: Host::default(),
        shares_heap: true,
        statics: statics.ranges.iter().map(|it| it.start as u64..it.end as u64).collect(),
        processors: PROCESSORS,
        sleep_nanos_min: 0,
    };
    let mut inside = Inside {
        control,
        simulation: simulation.clone(),
        output: Output::new(simulation),
        memory: OwnMemory::new(),
        threads: Vec::new(),
        processes: Vec::new(),
        statics,
        boot_image: control.boot_image.get().cloned().unwrap_or_default(),
        loaded: None,
        environment: Environment::inherited(),
        program: std::env::current_exe().unwrap_or_default().into_os_string().into_vec(),
        code: OwnCode::new(control.program.take()),
        response: None,
        edges,
    };
    let (own_statics, mut own_environment) = (inside.statics.copy(), Environment::current());
    inside.boot_image.extend_from_slice(&own_statics[inside.boot_image.len()..]);
    let mut driver = Driver::new(inside, Kernel::new(simulation, machines), simulation, &options);
    let outcome = match &options.visit {
        Some(visit) => driver.drive_to(visit.moment),
        None => driver.drive().map(|()| false),
    };
    driver.inspect_all();
    if control.breaks.take().is_some() {
        crate::sim::debugger_stops_here();
    }
    // SAFETY: no node's thread will run again, and these are the statics that this thread began with.
    unsafe { driver.front.statics.load(&own_statics) };
    own_environment.load();
    let export = outcome?.then(|| driver.kernel.export()).flatten();
    let sights = export.map(|export| Box::new(Sights::Export(export)));
    for line in &driver.kernel.unread_lines() {
        driver.front.output.take_line(line);
    }
    let record = driver.front.output.finish(&driver.kernel);
    let overhead = record.overhead + 10_000 + 4 * record.steps;
    let record = driver.complete(Record { overhead, sights, ..record });
    // The process is about to end, which frees it all at once.
    std::mem::forget((own_environment, driver));
    Ok(record)
}

impl Inside {
    fn add_thread(&mut self, fiber: Fiber) {
        let stack = self.control.new_stack.get();
        self.threads.push(Thread { fiber, stack, context: None, responses: Vec::new() });
    }

    fn boot(&mut self, kernel: &mut Kernel, node: NodeId) {
        let Some(fiber) = Fiber::start(boot::main, std::ptr::null_mut()) else {
            return self
                .simulation
                .give_up("the run has started more threads than there is room for".to_owned());
        };
        let (thread, name) =
            (kernel.start_process(node, &Default::default()), self.simulation.roster().name(node));
        kernel.exec(thread, self.program.clone(), &self.program, &[name.clone().into_bytes()]);
        let _ = self.memory.put_int(self.control.new_id_at.get(), kernel.tid(thread));
        // Rust's runtime does this before `main`.
        kernel.ignore_signal(kernel.process_of(thread), SIGPIPE);
        self.add_thread(fiber);
        self.processes.push(Process {
            node: self.simulation.handle(node),
            statics: self.boot_image.clone(),
            environment: self.environment.of_node(&name),
            cause: None,
        });
    }

    fn forget(&mut self, process: ProcessId) {
        let state = &mut self.processes[process.0];
        self.loaded.take_if(|loaded| *loaded == process);
        state.statics = Vec::new();
        for (_, key) in
            self.control.keys.borrow_mut().extract_if(.., |(owner, _)| *owner == Some(state.node))
        {
            // SAFETY: only this life of the node knew the key.
            unsafe { pthread_key_delete(key) };
        }
    }

    #[inline]
    fn load(&mut self, process: ProcessId) {
        let before = self.loaded.replace(process);
        if before == Some(process) {
            return;
        }
        if let Some(before) = before.map(|before| &mut self.processes[before.0]) {
            self.statics.save(&mut before.statics);
            before.environment.save();
        }
        let state = &mut self.processes[process.0];
        // SAFETY: every other thread is suspended, and sees its own statics again before it goes on.
        unsafe { self.statics.load(&state.statics) };
        state.environment.load();
        self.control.node.set(Some(state.node));
    }
}
