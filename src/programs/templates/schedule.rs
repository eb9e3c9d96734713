//! Which of a template's commands starts when.
//!
//! A command that may repeat has one lane or a few. A lane starts it, waits for its end, rests for a drawn
//! time, and starts it again, until the faults have healed. No lane's draws depend on another's.

use super::{Kind, Templates, TestCommand};
use crate::NodeId;
use crate::history::EventKind;
use crate::kernel::{Death, Demise, Kernel, ProcessId};
use crate::programs::description::{LINGER, Programs};
use crate::programs::output::ending_of;
use crate::random::Key;
use crate::sim::Simulation;
use crate::time::nanos;

const PARALLEL_LANES_MAX: u64 = 3;
/// A rest is at most the window, halved up to so often.
const REST_SCALES: u64 = 5;
/// How long the last command waits for a server that a fault has restarted.
const PATIENCE_NANOS: i64 = 10_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    SetUp,
    /// The run has yet to begin.
    Poised,
    /// Its time stands still for this, as in a boot.
    First,
    Driving,
    /// The faults healed then, and no more commands start but the last.
    Draining(i64),
    Ending,
    Done,
}

struct Lane<'a> {
    command: &'a TestCommand,
    key: Key,
    due: i64,
    starts: u64,
    process: Option<ProcessId>,
}

/// What the schedule must know of the cluster.
pub(in crate::programs) struct Outlook<'a> {
    pub are_servers_ready: bool,
    pub is_set_up: bool,
    pub is_running: &'a dyn Fn(NodeId) -> bool,
}

pub(in crate::programs) struct Schedule<'a> {
    programs: &'a Programs,
    simulation: Simulation,
    phase: Phase,
    template: Option<&'a str>,
    lanes: Vec<Lane<'a>>,
    /// The lane whose command was last given out.
    latest: usize,
    has_driven: bool,
    has_killed: bool,
}

impl<'a> Schedule<'a> {
    pub fn new(programs: &'a Programs, simulation: &Simulation) -> Schedule<'a> {
        let is_idle = programs.templates.is_empty() && !programs.templates.awaits_set_up;
        Schedule {
            programs,
            simulation: simulation.clone(),
            phase: if is_idle { Phase::Done } else { Phase::SetUp },
            template: None,
            lanes: Vec::new(),
            latest: 0,
            has_driven: false,
            has_killed: false,
        }
    }

    /// What the boot still waits for.
    pub fn obstacle(&self) -> Option<String> {
        match (self.phase, self.running().next()) {
            (Phase::First, Some(lane)) => Some(format!("the command {} did not end", lane.command.name)),
            (Phase::First, None) => Some("the `first_` command could not start".to_owned()),
            (Phase::SetUp, _) => Some(
                "no program said `setup_complete` (if none is meant to, set `setup_complete` to false)".to_owned(),
            ),
            _ => None,
        }
    }

    pub fn is_booting(&self) -> bool {
        matches!(self.phase, Phase::SetUp | Phase::First)
    }

    /// Whether a `first_` command may yet have to end, before any client starts.
    pub fn holds_clients(&self) -> bool {
        let has_first = || self.programs.templates.commands.iter().any(|it| it.kind == Kind::First);
        matches!(self.phase, Phase::SetUp | Phase::Poised | Phase::First) && has_first()
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    fn running(&self) -> impl Iterator<Item = &Lane<'a>> {
        self.lanes.iter().filter(|lane| lane.process.is_some())
    }

    fn pick<T: Copy>(&self, what: &str, among: &[T]) -> Option<T> {
        among
            .get(self.simulation.choose(Key::named(what), among.len().max(1) as u64) as usize)
            .copied()
    }

    fn template(&mut self) -> &'a str {
        let names: Vec<_> = self.programs.templates.names.iter().map(String::as_str).collect();
        let drawn = self.pick("template", &names).unwrap_or_default();
        self.template.get_or_insert(drawn)
    }

    /// Those that are left out too, so that leaving one out changes no draw.
    fn commands(&mut self, is_wanted: impl Fn(Kind) -> bool) -> Vec<&'a TestCommand> {
        let (template, Templates { commands, .. }) = (self.template(), &self.programs.templates);
        commands.iter().filter(|it| it.template == template && is_wanted(it.kind)).collect()
    }

    fn add_lane(&mut self, command: &'a TestCommand, number: u64, due: i64) {
        let node = Key::named(&self.simulation.roster().name(command.node));
        let key = node.with_bytes(command.name.as_bytes()).with(number);
        if !command.is_left_out {
            self.lanes.push(Lane { command, key, due, starts: 0, process: None });
        }
    }

    /// The lane rests from now on.
    fn rest(&mut self, kernel: &mut Kernel, place: usize) {
        let (lane, window) = (&mut self.lanes[place], nanos(self.programs.window) as u64);
        let key = lane.key.with(lane.starts);
        let halvings = if lane.starts == 0 {
            REST_SCALES - 1
        } else {
            self.simulation.choose(key.with(0), REST_SCALES)
        };
        lane.due = kernel.now() + self.simulation.choose(key, (window >> halvings) + 1) as i64;
        kernel.wake_at(lane.due);
    }

    /// A command to start now. Call [`Schedule::follow`] with its process.
    pub fn next(&mut self, kernel: &mut Kernel, outlook: &Outlook) -> Option<&'a TestCommand> {
        loop {
            let phase = self.advanced(kernel, outlook);
            if std::mem::replace(&mut self.phase, phase) == phase {
                break;
            }
        }
        if !matches!(self.phase, Phase::First | Phase::Driving | Phase::Ending) {
            return None;
        }
        self.latest =
            (0..self.lanes.len()).find(|place| self.may_start(kernel.now(), *place, outlook))?;
        let Lane { command, starts, .. } = &mut self.lanes[self.latest];
        *starts += 1;
        self.has_driven |= command.kind.is_driver() || command.kind == Kind::Anytime;
        self.simulation.log(command.node, || format!("(the command {} starts)", command.name));
        Some(command)
    }

    pub fn follow(&mut self, process: ProcessId) {
        self.lanes[self.latest].process = Some(process);
    }

    fn is_due(&self, now: i64, lane: &Lane, outlook: &Outlook) -> bool {
        let repeats = matches!(lane.command.kind, Kind::Parallel | Kind::Serial | Kind::Anytime);
        let starts = || {
            self.lanes
                .iter()
                .filter(|it| std::ptr::eq(it.command, lane.command))
                .map(|it| it.starts)
                .sum::<u64>()
        };
        lane.process.is_none()
            && now >= lane.due
            && (repeats || lane.starts == 0)
            && (!repeats || starts() < self.programs.templates.starts_max)
            && (outlook.is_running)(lane.command.node)
    }

    fn may_start(&self, now: i64, place: usize, outlook: &Outlook) -> bool {
        let lane = &self.lanes[place];
        let is_running =
            |is_meant: fn(Kind) -> bool| self.running().any(|it| is_meant(it.command.kind));
        // A serial driver would never get its turn, unless the others made way for a while.
        let is_owed_turn = |it: &Lane| {
            it.command.kind == Kind::Serial
                && self.is_due(now, it, outlook)
                && now - it.due < nanos(self.programs.window) / 4
        };
        self.is_due(now, lane, outlook)
            && match lane.command.kind {
                Kind::Serial => !is_running(Kind::is_driver),
                Kind::Parallel => {
                    !is_running(|kind| kind == Kind::Serial) && !self.lanes.iter().any(is_owed_turn)
                }
                _ => true,
            }
    }

    fn advanced(&mut self, kernel: &mut Kernel, outlook: &Outlook) -> Phase {
        let is_idle = self.lanes.iter().all(|lane| lane.starts > 0 && lane.process.is_none());
        match self.phase {
            Phase::SetUp
                if outlook.are_servers_ready
                    && (outlook.is_set_up || !self.programs.templates.awaits_set_up) =>
            {
                Phase::Poised
            }
            // Seeds may share a boot, so nothing is drawn until it is over.
            Phase::Poised if !kernel.is_booting() => self.begin_first(kernel),
            Phase::First if is_idle => {
                if kernel.is_booting() {
                    kernel.end_boot();
                }
                self.begin_driving(kernel)
            }
            Phase::Driving if self.simulation.is_healed() => {
                let now = kernel.now();
                for wait in [nanos(LINGER), PATIENCE_NANOS, nanos(self.programs.settle)] {
                    kernel.wake_at(now.saturating_add(wait));
                }
                self.simulation.stay_until(self.simulation.now().plus(PATIENCE_NANOS));
                Phase::Draining(now)
            }
            Phase::Draining(since) => self.drain(kernel, since, outlook),
            Phase::Ending if is_idle => Phase::Done,
            phase => phase,
        }
    }

    fn begin_first(&mut self, kernel: &mut Kernel) -> Phase {
        let firsts = self.commands(|kind| kind == Kind::First);
        if let Some(first) = self.pick("first", &firsts).filter(|it| !it.is_left_out) {
            self.add_lane(first, 0, 0);
            kernel.begin_boot(nanos(self.programs.boot_limit));
        }
        Phase::First
    }

    fn begin_driving(&mut self, kernel: &mut Kernel) -> Phase {
        self.lanes.clear();
        if self.programs.templates.is_empty() {
            return Phase::Done;
        }
        let others = self.commands(|kind| matches!(kind, Kind::Parallel | Kind::Serial));
        let mut choices: Vec<_> =
            self.commands(|kind| kind == Kind::Singleton).into_iter().map(Some).collect();
        choices.extend((!others.is_empty()).then_some(None));
        let drivers = self.pick("singleton", &choices).flatten().map_or(others, |only| vec![only]);
        for command in drivers.into_iter().chain(self.commands(|kind| kind == Kind::Anytime)) {
            let most = if command.kind == Kind::Parallel { PARALLEL_LANES_MAX } else { 1 };
            for number in 0..=self
                .simulation
                .choose(Key::named("lanes").with_bytes(command.name.as_bytes()), most)
            {
                self.add_lane(command, number, 0);
            }
        }
        for place in 0..self.lanes.len() {
            self.rest(kernel, place);
        }
        Phase::Driving
    }

    fn drain(&mut self, kernel: &mut Kernel, since: i64, outlook: &Outlook) -> Phase {
        let (waited, endings) = (
            kernel.now() - since,
            self.commands(|it| matches!(it, Kind::Eventually | Kind::Finally)),
        );
        let mut ending = self.pick("ending", &endings);
        // An `eventually_` command may cut the others short. They also judge, so half the time it waits.
        let is_abrupt = ending.is_some_and(|it| it.kind == Kind::Eventually)
            && self.pick("abrupt", &[true, false]) == Some(true);
        let is_awaited =
            self.running().next().is_some() && !is_abrupt && waited < nanos(self.programs.settle);
        let rest = if outlook.are_servers_ready { nanos(LINGER) } else { PATIENCE_NANOS };
        if is_awaited || waited < rest {
            return Phase::Draining(since);
        }
        for Lane { command, process, .. } in std::mem::take(&mut self.lanes) {
            let Some(process) = process else { continue };
            kernel.kill_session(process);
            self.has_killed = true;
            self.simulation
                .log(command.node, || format!("(the command {} is killed)", command.name));
            if !is_abrupt {
                self.simulation.warn(format!(
                    "the command {} had not ended after `settle`, and was killed",
                    command.name
                ));
            }
        }
        if self.has_killed && ending.is_some_and(|it| it.kind == Kind::Finally) {
            let others = self.commands(|kind| kind == Kind::Eventually);
            ending = self.pick("ending", &others);
        }
        self.simulation.settle_from(self.simulation.now());
        if let Some(command) = ending.filter(|it| self.has_driven && (outlook.is_running)(it.node))
        {
            self.add_lane(command, 0, 0);
        }
        Phase::Ending
    }

    /// Tells whether it was a command's process. If its node's program `is_over`, that has killed it.
    pub fn take_end(&mut self, kernel: &mut Kernel, demise: &Demise, is_over: bool) -> bool {
        let Some(place) = self.lanes.iter().position(|lane| lane.process == Some(demise.process))
        else {
            return false;
        };
        let (Demise { node, death, .. }, name) = (*demise, self.lanes[place].command.name);
        self.lanes[place].process = None;
        self.rest(kernel, place);
        match death {
            Death::Status(0) => self.simulation.count_assertion(name),
            _ if is_over || demise.follows_disk_error => self.has_killed = true,
            _ => {
                let detail = format!("the command {name} {death}{}", ending_of(kernel, node));
                self.simulation.tell(node, EventKind::Broken { assertion: name.into(), detail });
            }
        }
        self.simulation.log(node, || format!("(the command {name} {death})"));
        true
    }

    pub fn take_crash(&mut self, node: NodeId) {
        for lane in self.lanes.iter_mut().filter(|lane| lane.command.node == node) {
            self.has_killed |= lane.process.take().is_some();
        }
    }

    /// The last command, if it gave no answer, and why.
    pub fn doubts(&self, kernel: &mut Kernel) -> Vec<(String, String)> {
        let doubt = |Lane { command, .. }: &Lane| {
            let ending = ending_of(kernel, command.node);
            (command.name.to_owned(), format!("the command had not ended when the run did{ending}"))
        };
        self.running().filter(|_| self.phase == Phase::Ending).map(doubt).collect()
    }
}
