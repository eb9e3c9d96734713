//! Nodes whose program is a whole process, and what an engine that runs one tells the world of it.

use std::rc::Rc;

use super::clock::Face;
use super::commands::{Command, Console};
use super::node::{Handle, NodeHandle};
use super::simulation::Simulation;
use super::task::{Panic, Result, Task};
use crate::NodeId;
use crate::check::ClientsEnd;
use crate::history::{EventKind, Stop};
use crate::nemesis::Effect;
use crate::wording::intern;

pub(super) type TaskMaker = Rc<dyn Fn(Handle) -> std::pin::Pin<Box<dyn Future<Output = ()>>>>;

/// What each node of a role runs.
#[derive(Clone)]
pub(crate) enum Program {
    Task(TaskMaker),
    /// A blocking `main`, which starts its own runtime and threads.
    Process(Rc<dyn Fn() -> Result>),
    /// Programs of the host's, by node. A role of one node may have a task that talks to its program.
    Commands(Rc<[Command]>, Option<(TaskMaker, Rc<Console>)>),
}

/// How a node's last process ended.
pub(crate) struct Ending {
    /// What makes two such endings the same failure.
    pub kind: String,
    pub message: String,
    /// Whether a node may end so when nothing is wrong.
    pub is_orderly: bool,
    /// Whether its disk had given it an error.
    pub follows_disk_error: bool,
}

impl Simulation {
    pub fn program(&self, node: NodeId) -> &Program {
        &self.shared.programs[self.roster().role_index(node)]
    }

    pub fn command(&self, node: NodeId) -> Option<&Command> {
        let Program::Commands(commands, _) = self.program(node) else { return None };
        let (_, group) = self.roster().roles().nth(self.roster().role_index(node))?;
        commands.get(node.index() - group.at(0).index())
    }

    pub fn commands(&self) -> impl Iterator<Item = (NodeId, &Command)> {
        self.roster().all().iter().filter_map(|node| Some((node, self.command(node)?)))
    }

    pub fn console(&self, node: NodeId) -> Option<&Console> {
        let Program::Commands(_, Some((_, console))) = self.program(node) else { return None };
        Some(console)
    }

    /// The node's main task, unless the node is down, has one, or runs a process.
    pub fn start(&self, node: NodeId) -> Option<Task> {
        let (Program::Task(program) | Program::Commands(_, Some((program, _)))) =
            self.program(node)
        else {
            return None;
        };
        let handle = self.begin_life(node)?;
        Some(Task::new(handle.clone(), program(handle)))
    }

    /// `None` if the node is down, or has begun this life already.
    pub fn begin_life(&self, node: NodeId) -> Option<Handle> {
        let mut world = self.shared.world.borrow_mut();
        let state = &mut world.nodes[node.index()];
        if !state.is_up || std::mem::replace(&mut state.is_started, true) {
            return None;
        }
        state.open.is_client_running = self.shared.roster.is_client(node);
        Some(Handle { shared: Rc::clone(&self.shared), id: node, incarnation: state.incarnation })
    }

    /// Of the node's present life.
    pub fn handle(&self, node: NodeId) -> NodeHandle {
        NodeHandle::new(node, self.shared.world.borrow().nodes[node.index()].incarnation)
    }

    /// Whether the simulator's own code is at work, though node code may have called it.
    #[inline]
    pub fn is_at_work(&self) -> bool {
        self.shared.is_observing.get() || self.shared.world.try_borrow_mut().is_err()
    }

    /// The node has no process left.
    pub fn end_program(&self, node: NodeId, ending: Ending) {
        let Ending { kind: place, message, is_orderly, follows_disk_error } = ending;
        let mut world = self.shared.world.borrow_mut();
        if is_orderly {
            world.nodes[node.index()].open.is_client_running = false;
            if world.settings.site.is_some() && self.shared.roster.is_client(node) {
                let clock = world.nodes[node.index()].clock.read(Face::Wall, world.now);
                world
                    .record(Some(node), EventKind::Finish { work: ClientsEnd::WORK.into(), clock });
            }
        } else if follows_disk_error {
            world.exit_on_disk_error(node);
        } else {
            world.fail(Some(node), Panic { place, message, runtime: None });
        }
    }

    /// A fault of the workload's own that a running node has yet to take, and its place.
    #[inline]
    pub fn next_own_fault(&self) -> Option<(NodeId, &'static str, usize)> {
        let mut world = self.shared.world.borrow_mut();
        if world.settings.own_faults.is_empty() {
            return None;
        }
        let mut running = world.nodes.iter_mut().filter(|it| it.is_started && !it.is_paused());
        let orders = &mut running.find(|it| !it.faults.orders.is_empty())?.faults.orders;
        let place = orders.remove(0);
        let Effect::Own { node, name } = world.faults[place].injection.effect else { return None };
        Some((node, name, place))
    }

    pub fn defer_breakpoints(&self, defer: fn(NodeId) -> bool) {
        self.shared.world.borrow_mut().recorder.defer_breakpoint = Some(defer);
    }

    pub fn mark_effective(&self, fault: usize) {
        self.shared.world.borrow_mut().mark_effective(fault);
    }

    pub fn log(&self, node: NodeId, line: impl FnOnce() -> String) {
        self.shared.world.borrow_mut().trace(Some(node), || EventKind::Log(line()));
    }

    /// An `always` assertion that no workload has declared.
    pub fn assert(&self, node: NodeId, name: &str, is_true: bool, detail: impl FnOnce() -> String) {
        let mut world = self.shared.world.borrow_mut();
        world.recorder.assertions_judged += 1;
        if !is_true && world.stop.is_none() {
            world.record(
                Some(node),
                EventKind::Broken { assertion: intern(name).into(), detail: detail() },
            );
        }
    }

    pub fn fail(&self, node: NodeId, panic: Panic) {
        self.shared.world.borrow_mut().fail(Some(node), panic);
    }

    /// Ends the run with no verdict, since the engine cannot do what it asks for.
    pub fn give_up(&self, reason: String) {
        let mut world = self.shared.world.borrow_mut();
        if world.stop.is_none() {
            (world.stop, world.recorder.void) = (Some(Stop::Unsupported), Some(reason));
        }
    }
}
