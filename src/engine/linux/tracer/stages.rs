//! A run of programs: their set-up, their boot, and then the world's time.
//!
//! A costly boot is the same for a *family* of consecutive seeds, and each seed takes over at time zero. That
//! holds whether or not a snapshot then saves the boot, so a seed's run never depends on one.

use std::sync::{Arc, PoisonError};

use serde::{Deserialize, Serialize};

use super::driver::{Audience, Tracer};
use super::guests::{Guests, failure};
use super::loading::{LOADING_NANOS, Loading};
use super::notices::Stops;
use super::watchdog::Watchdog;
use crate::Error;
use crate::engine::linux::drive::Driver;
use crate::engine::native::{self, Tasks};
use crate::kernel::{Host, Kernel, Options, Prepared};
use crate::programs::{Programs, Supervisor};
use crate::sim::{Lesson, Record, RunOptions, SEEDS_A_BOOT, Setup, Simulation};
use crate::time::nanos;

/// With fewer, a boot saves too little to be worth a seed's own entropy at its start.
const CALLS_OF_A_COSTLY_BOOT: u64 = 2_000;

pub(super) type Run<'a> = Driver<Tracer<'a>>;

/// What has been learnt of a family's boot.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Sharing {
    /// It is cheap, or it fails, so each seed has one of its own.
    Unshared,
    /// With what its threads' loops have taught.
    Shared(Vec<Lesson>),
}

pub(super) fn family_of(seed: u64) -> u64 {
    seed - seed % SEEDS_A_BOOT
}

/// All that one run is made from.
pub(super) struct Job<'a> {
    pub programs: &'a Programs,
    pub setup: Setup,
    pub options: RunOptions,
    pub audience: Audience,
}

impl<'a> Job<'a> {
    /// Lays out the nodes' files and runs their set-up commands, once for all seeds.
    pub fn prepare(&self) -> Result<Arc<Prepared>, Error> {
        let mut kept = self.programs.prepared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(prepared) = &*kept {
            return Ok(Arc::clone(prepared));
        }
        let options = RunOptions {
            variation: Default::default(),
            is_traced: false,
            feedback: crate::sim::Feedback::Nothing,
            lessons: Vec::new(),
            visit: None,
            ..self.options.clone()
        };
        let mut run = self.new_run(self.setup.rehearsal(0), options)?;
        run.front.supervisor.begin_set_up(&mut run.kernel);
        run.drive()?;
        run.front.supervisor.end_set_up(&mut run.kernel)?;
        Ok(Arc::clone(kept.insert(Arc::new(run.kernel.into_prepared()))))
    }

    fn new_run(&self, setup: Setup, options: RunOptions) -> Result<Run<'a>, Error> {
        let programs = self.programs;
        let simulation = Simulation::new(setup, options.clone(), native::spawn);
        let machines = Options {
            host: Host::new(&programs.folder, &programs.hidden),
            shares_heap: false,
            statics: Vec::new(),
            processors: programs.processors,
            sleep_nanos_min: nanos(programs.shortest_sleep),
        };
        let mut kernel = Kernel::new(&simulation, machines);
        let stops = matches!(self.audience, Audience::Process { .. }).then(Stops::new).flatten();
        let tracer = Tracer {
            supervisor: Supervisor::new(programs, &simulation, &mut kernel),
            guests: Guests::new(stops, options.plan.has_stalls()).map_err(failure)?,
            watchdog: None,
            tasks: Tasks::new(&simulation),
            simulation: simulation.clone(),
            audience: self.audience.clone(),
            loading: None,
            pause_at_calls: u64::MAX,
            is_paused: false,
            cores: None,
        };
        let mut run = Driver::new(tracer, kernel, &simulation, &options);
        self.watch_over(&mut run)?;
        Ok(run)
    }

    pub fn watch_over(&self, run: &mut Run) -> Result<(), Error> {
        let (patience, lifeline) = (self.options.heartbeat.patience(), self.audience.lifeline());
        let watchdog =
            Watchdog::start(&run.front.guests.pulse, patience, lifeline.map_err(failure)?);
        run.front.watchdog = Some(watchdog.map_err(failure)?);
        run.front.audience = self.audience.clone();
        Ok(())
    }

    /// Up to the moment when the servers are ready.
    fn boot(&self, setup: Setup, options: RunOptions) -> Result<Run<'a>, Error> {
        let prepared = self.prepare()?;
        let mut run = self.new_run(setup, options)?;
        run.kernel.restore(&prepared);
        run.front.supervisor.begin_boot(&mut run.kernel);
        run.drive()?;
        run.front.supervisor.end_boot(&mut run.kernel);
        Ok(run)
    }

    pub fn boot_alone(&self) -> Result<Run<'a>, Error> {
        self.boot(self.setup.rehearsal(self.setup.seed()), self.options.clone())
    }

    /// The boot of the seed's family, if it has one. It is yet to be [taken over](Job::take_over).
    pub fn boot_for_family(&self, sharing: &mut Option<Sharing>) -> Result<Option<Run<'a>>, Error> {
        let mut lessons = match sharing.replace(Sharing::Unshared) {
            _ if self.setup.settings.is_external => return Ok(None),
            Some(Sharing::Unshared) => return Ok(None),
            Some(Sharing::Shared(lessons)) => lessons,
            None => Vec::new(),
        };
        loop {
            let mut setup = self.setup.rehearsal(family_of(self.setup.seed()));
            setup.settings.event_limit = setup.settings.event_limit.max(Setup::LINUX_EVENT_LIMIT);
            let options = RunOptions {
                // The same boot then serves runs that are traced, and those that are not.
                is_traced: true,
                sought: None,
                breakpoint: None,
                lessons: lessons.clone(),
                ..self.options.clone()
            };
            let mut run = self.boot(setup, options)?;
            load(&mut run)?;
            if run.simulation.steps().is_some() {
                let is_costly = run.front.guests.calls >= CALLS_OF_A_COSTLY_BOOT;
                *sharing =
                    Some(if is_costly { Sharing::Shared(lessons) } else { Sharing::Unshared });
                return Ok(is_costly.then_some(run));
            }
            if !run.spins.new_lesson.take().is_some_and(|new| new.joins(&mut lessons)) {
                return Ok(None);
            }
        }
    }

    /// This job's seed and scripts decide all from here on.
    pub fn take_over(&self, run: &mut Run) {
        run.simulation.take_over(&self.setup, &self.options);
        run.kernel.take_seed();
        run.spins.learn(&self.options.lessons);
        if let Some(loading) = run.front.loading.take() {
            loading.release(&mut run.kernel);
        }
    }

    /// From a boot of its own.
    pub fn run_afresh(&self, sharing: &mut Option<Sharing>) -> Result<Record, Error> {
        let mut run = self.begin_afresh(sharing)?;
        run.drive()?;
        Ok(finish(&mut run))
    }

    pub fn begin_afresh(&self, sharing: &mut Option<Sharing>) -> Result<Run<'a>, Error> {
        let Some(mut run) = self.boot_for_family(sharing)? else { return self.boot_alone() };
        self.take_over(&mut run);
        Ok(run)
    }
}

/// Starts the programs that the boot has not.
fn load(run: &mut Run) -> Result<(), Error> {
    if run.simulation.steps().is_none() {
        return Ok(());
    }
    run.front.loading = Some(Loading::default());
    run.kernel.begin_boot(LOADING_NANOS);
    for node in run.simulation.roster().all() {
        run.kernel.boot(node);
    }
    run.drive()?;
    run.kernel.end_boot();
    Ok(())
}

pub(super) fn finish(run: &mut Run) -> Record {
    run.inspect_all();
    let Tracer { supervisor, guests, .. } = &mut run.front;
    let mut record = supervisor.finish(&mut run.kernel);
    record.overhead += 10 * guests.calls + 5_000 * guests.processes.len() as u64;
    run.complete(record)
}
