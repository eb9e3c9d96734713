//! The seam between the world and an engine.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::Arc;

use super::clock::Face;
use super::cluster::{Namer, Program, Setup};
use super::node::Handle;
use super::task::{Panic, Pulse, Task};
use super::world::{Order, World};
use crate::history::{History, Stop};
use crate::nemesis::{Effects, Plan, Schedule, Variation};
use crate::random::Choices;
use crate::{Error, NodeId, Roster, Time};

pub(crate) struct RunOptions {
    pub plan: Arc<Plan>,
    pub variation: Variation,
    pub is_traced: bool,
    /// Whether to note which states the run reaches.
    pub is_covered: bool,
    pub pulse: Arc<Pulse>,
}

/// What a run leaves behind.
pub(crate) struct Record {
    pub history: History,
    pub digest: u64,
    pub messages: u64,
    pub steps: u64,
    /// By measure, in millionths.
    pub figures: Vec<Option<u64>>,
    /// The states that the run reached and when, if they were noted.
    pub features: Vec<(u64, Time)>,
    /// By rule of the plan.
    pub effects: Vec<Effects>,
    /// Only from a traced run.
    pub schedule: Option<Schedule>,
}

/// What a run's nodes share.
pub(super) struct Shared {
    pub world: RefCell<World>,
    pub roster: Roster,
    pub namer: Option<Namer>,
    pub pulse: Arc<Pulse>,
    pub spawn: fn(Task),
    programs: Vec<Program>,
}

/// One run. An engine polls its tasks, carries out its [`Order`]s, and moves its time.
#[derive(Clone)]
pub(crate) struct Simulation {
    pub(super) shared: Rc<Shared>,
    seed: u64,
}

impl Simulation {
    /// `spawn` hands the engine a task that node code has started.
    pub fn new(setup: Setup, options: RunOptions, spawn: fn(Task)) -> Simulation {
        let Setup { roster, settings, namer, programs, seed, .. } = setup;
        let world = RefCell::new(World::new(&roster, settings, seed, &options));
        let shared =
            Rc::new(Shared { world, roster, namer, pulse: options.pulse, spawn, programs });
        if options.is_traced {
            super::logs::collect_for(&shared);
        }
        Simulation { shared, seed }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub fn roster(&self) -> &Roster {
        &self.shared.roster
    }

    /// The node's main task, unless the node is down or has one.
    pub fn start(&self, node: NodeId) -> Option<Task> {
        let mut world = self.shared.world.borrow_mut();
        let state = &mut world.nodes[node.index()];
        if !state.is_up || std::mem::replace(&mut state.is_started, true) {
            return None;
        }
        state.open.is_client_running = self.shared.roster.is_client(node);
        let handle =
            Handle { shared: Rc::clone(&self.shared), id: node, incarnation: state.incarnation };
        let program = &self.shared.programs[self.shared.roster.role_index(node)];
        Some(Task::new(handle.clone(), program(handle)))
    }

    /// The draws that order ready tasks, if they are not to run in the order of waking.
    pub fn task_order(&self) -> Option<Choices> {
        let world = self.shared.world.borrow();
        world.director.timing.is_shuffled.then(|| world.choices.clone())
    }

    #[inline]
    pub fn next_order(&self) -> Option<Order> {
        let mut world = self.shared.world.borrow_mut();
        if world.stop.is_some() { None } else { world.orders.pop_front() }
    }

    /// When the world next has something to do.
    pub fn next_due(&self) -> Time {
        self.shared.world.borrow().agenda.next_time()
    }

    /// How many steps node code has taken, unless the run is over.
    pub fn steps(&self) -> Option<u64> {
        let world = self.shared.world.borrow();
        world.stop.is_none().then_some(world.steps)
    }

    /// Runs the loop of an engine on which node code can start tasks behind the simulator's back. A
    /// panic that unwinds out of the engine fails the run, and the watchdog sees a task that spins.
    pub fn supervise(&self, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        self.shared.pulse.watch_engine(true);
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        self.shared.pulse.watch_engine(false);
        outcome.unwrap_or_else(|payload| {
            self.shared.world.borrow_mut().fail(None, Panic::caught(&*payload));
            Ok(())
        })
    }

    /// For an engine that jumps from event to event. Call it when no task can run; it does the next
    /// thing, or returns `false` if the run is over.
    pub fn advance(&self) -> bool {
        let mut world = self.shared.world.borrow_mut();
        world.network.can_call_again = true;
        if world.call_again() {
            return world.stop.is_none();
        }
        if !world.deferred_crashes.is_empty() {
            world.land_deferred_crashes();
        }
        if world.orders.is_empty() {
            let next = world.agenda.next_time();
            world.stop_if_over(next, true);
            if world.stop.is_none() {
                world.fire_next();
            }
        }
        world.stop.is_none()
    }

    /// For an engine that ticks. Call it when no task can run; it does all that is due by `time`, or
    /// returns `false` if the run is over.
    pub fn advance_to(&self, time: Time) -> bool {
        let mut world = self.shared.world.borrow_mut();
        self.shared.pulse.beat();
        // A runtime swallows the panics of tasks that were spawned on it directly.
        if let Some(panic) = Panic::take() {
            world.fail(None, panic);
        }
        world.land_deferred_crashes();
        world.stop_if_over(time, false);
        if world.stop.is_some() {
            return false;
        }
        while world.agenda.next_time() <= time {
            world.fire_next();
        }
        world.now = time;
        true
    }

    /// Takes the results. From here on, nothing that a task does has any effect.
    pub fn finish(&self) -> Record {
        let world = &mut *self.shared.world.borrow_mut();
        let stop = *world.stop.get_or_insert(Stop::Finished);
        world.settings.event_limit = u64::MAX;
        let clocks = || world.nodes.iter().map(|node| node.clock.read(Face::Wall, world.now));
        let held = world.settings.assertions.iter().zip(&world.assertions_held);
        let mut history =
            History::new(self.shared.roster.clone(), std::mem::take(&mut world.recorder.events));
        history.assertions_held = held.map(|((name, _), count)| ((*name).into(), *count)).collect();
        if clocks().any(|clock| clock != world.now) {
            history.clocks_at_end = clocks().collect();
        }
        (history.end, history.stop) = (world.now, stop);
        Record {
            history,
            digest: world.recorder.digest.0,
            messages: world.network.sent,
            steps: world.steps,
            figures: world.figures(),
            features: world.coverage.take().map(|coverage| coverage.reached).unwrap_or_default(),
            effects: std::mem::take(&mut world.director.effects),
            schedule: world.director.take_schedule(),
        }
    }
}
