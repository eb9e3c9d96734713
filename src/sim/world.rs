//! All the state of one run, and the loop's single step.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use super::agenda::{Action, Agenda};
use super::clock::Clock;
use super::coverage::{Coverage, Feedback};
use super::disk::DiskState;
use super::faults::{ActiveFault, NodeFaults};
use super::mail::Mail;
use super::network::Network;
use super::node::Given;
use super::progress::Open;
use super::recorder::Recorder;
use super::setup::Settings;
use super::simulation::RunOptions;
use super::timers::Timers;
use super::traffic::Traffic;
use crate::history::Stop;
use crate::nemesis::{Director, Plan};
use crate::random::{Choices, Key};
use crate::{NodeId, Roster, Time};

/// What the world needs an engine to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Start the node's program for the first time.
    Boot(NodeId),
    /// Drop all the node's tasks.
    Kill(NodeId),
    /// Start its program again.
    Restart(NodeId),
}

#[derive(Default)]
pub(super) struct NodeState {
    /// The name of this node's draws.
    pub key: Key,
    pub is_up: bool,
    pub is_started: bool,
    /// How often it has crashed. Handles of earlier incarnations can do nothing.
    pub incarnation: u32,
    pub faults: NodeFaults,
    pub mail: Mail,
    pub clock: Clock,
    pub timers: Timers,
    pub disk: DiskState,
    pub open: Open,
    /// Its latest word on each `eventually` assertion, by index, with a digest of the details.
    pub eventually: Vec<(usize, bool, Key)>,
    /// How many draws it has made under each name. A restart does not repeat them.
    pub draws: Vec<(Key, u64)>,
}

impl NodeState {
    #[inline]
    pub fn is_paused(&self) -> bool {
        !self.faults.pauses.is_empty()
    }
}

pub(super) struct World {
    pub now: Time,
    pub stop: Option<Stop>,
    pub steps: u64,
    /// Past this step, the event limit and the memory are looked at.
    next_check: u64,
    /// Why the run cannot go on, if that is no fault of its code.
    pub refusal: Option<String>,
    pub settings: Settings,
    pub plan: Arc<Plan>,
    pub choices: Choices,
    pub director: Director,
    pub agenda: Agenda,
    pub orders: VecDeque<Order>,
    pub nodes: Vec<NodeState>,
    pub network: Network,
    pub meetings: super::families::Meetings,
    pub recorder: Recorder,
    pub coverage: Option<Box<Coverage>>,
    pub timers_set: usize,
    pub clock_changes: u64,
    pub stall_changes: u64,
    pub operations: usize,
    /// By index in the settings.
    pub assertions_held: Vec<u64>,
    /// By index in the settings, and then by node.
    pub views: Vec<Vec<Given>>,
    /// Only if the workload bounds it.
    pub traffic: Option<Box<Traffic>>,
    pub faults: Vec<ActiveFault>,
    /// Crashes that wait for the end of a handler, as places in `faults`.
    pub deferred_crashes: Vec<usize>,
    pub is_healed: bool,
    /// Whether it goes on only for a command of the user's.
    pub is_visited: bool,
    pub awaiting_heal: Vec<Waker>,
    /// When the last effect of a fault that has healed is over. The time to settle counts from here.
    pub quiet_from: Time,
    pub last_busy: usize,
    /// Whether programs have yet to be started or stopped.
    pub has_plans: bool,
    /// Only on the live engine.
    pub hardware: Option<Box<super::Hardware>>,
}

impl World {
    pub fn new(roster: &Roster, settings: Settings, seed: u64, options: &RunOptions) -> World {
        let (plan, is_traced) = (Arc::clone(&options.plan), options.is_traced);
        let choices = Choices::new(seed);
        let mut director =
            Director::new(Arc::clone(&plan), choices.clone(), options.variation.clone(), is_traced);
        let mut agenda = Agenda::with_capacity(4 * roster.len() + 16);
        for (time, rule) in director.first_firings() {
            agenda.push(time, Action::Fire(rule));
        }
        agenda.push(director.heal_at, Action::Heal);
        for node in roster.all() {
            agenda.push(Time::ZERO, Action::Boot(node));
        }
        let mut nodes = Vec::with_capacity(roster.len());
        nodes.extend(roster.keys().map(|key| NodeState {
            key,
            is_up: true,
            ..NodeState::default()
        }));
        World {
            now: Time::ZERO,
            stop: None,
            steps: 0,
            next_check: settings.event_limit.min(check_interval(roster.len())),
            refusal: None,
            assertions_held: vec![0; settings.assertions.len()],
            views: settings.views.iter().map(|_| vec![Given::NotAsked; roster.len()]).collect(),
            traffic: settings.traffic.map(|bound| Box::new(Traffic::new(bound, roster))),
            settings,
            plan,
            choices,
            director,
            agenda,
            orders: VecDeque::new(),
            nodes,
            network: Network::new(roster.len()),
            recorder: Recorder {
                is_traced,
                sought: options.sought.clone(),
                breakpoint: options.breakpoint,
                ..Recorder::default()
            },
            coverage: (options.feedback != Feedback::Nothing)
                .then(|| Box::new(Coverage::new(roster))),
            meetings: Default::default(),
            timers_set: 0,
            clock_changes: 0,
            stall_changes: 0,
            operations: 0,
            faults: Vec::new(),
            deferred_crashes: Vec::new(),
            is_healed: false,
            is_visited: false,
            awaiting_heal: Vec::new(),
            quiet_from: Time::ZERO,
            last_busy: 0,
            has_plans: false,
            hardware: None,
        }
    }

    /// Counts a step of node code, and tells whether it is past the event limit.
    #[inline]
    pub fn count_step(&mut self) -> bool {
        self.steps += 1;
        self.steps > self.next_check && self.check_limits()
    }

    #[cold]
    fn check_limits(&mut self) -> bool {
        let limit = self.settings.event_limit;
        if self.steps > limit {
            self.stop.get_or_insert(Stop::EventLimit(limit));
            return true;
        }
        self.next_check = limit.min(self.steps + check_interval(self.nodes.len()));
        if let Some(memory) = self.stop.is_none().then(|| super::memory::shortage(0)).flatten() {
            let nodes = crate::wording::counted(self.nodes.len(), "node");
            self.refuse(format!(
                "a run of {nodes} took {memory}; use fewer nodes, or a lower `--jobs`"
            ));
        }
        false
    }

    #[cfg(linux_engine)]
    pub fn limit_steps(&mut self, limit: u64) {
        (self.settings.event_limit, self.next_check) = (limit, self.next_check.min(limit));
    }

    pub fn refuse(&mut self, cause: String) {
        (self.refusal, self.stop) = (Some(cause), Some(Stop::EventLimit(self.steps)));
    }

    /// Does the next thing on the agenda.
    pub fn fire_next(&mut self) {
        let Some((due, action)) = self.agenda.pop() else { return };
        self.now = self.now.max(due);
        self.director
            .begin_turn(self.now, !matches!(action, Action::EndFault(_) | Action::Fire(_)));
        match action {
            Action::EndFault(fault) => self.end_fault(fault),
            Action::Fire(rule) => {
                self.fire_rule(rule);
                // A stored schedule has a rule for each node that one rule hit, so nothing may come between.
                while let Some(rule) = self.agenda.pop_rule(self.now) {
                    self.fire_rule(rule);
                }
            }
            Action::Heal => self.heal_if_due(),
            Action::Boot(node) if self.nodes[node.index()].incarnation == 0 => {
                self.orders.push_back(Order::Boot(node));
            }
            Action::Boot(_) => {}
            Action::Deliver(parcel) => self.deliver(parcel),
            Action::Frame(mut frame) => {
                if self.arrives(frame.header) {
                    self.take_frame(&mut frame);
                }
            }
            Action::Reconnect(one, other) => self.reconnect(one, other),
            Action::Synced { node, incarnation, records } => {
                if self.nodes[node.index()].incarnation == incarnation {
                    self.finish_sync(node, records);
                }
            }
            Action::Wake(waker) => waker.wake(),
            Action::Alarm(node) => self.ring_alarm(node, due),
        }
    }

    /// The node's next draw under `name`, in `0..bound`.
    pub fn draw(&mut self, node: NodeId, name: Key, bound: u64) -> u64 {
        let nth = self.count_draw(node, name);
        self.choices.below(self.nodes[node.index()].key.and(name).with(nth), bound)
    }

    /// Which of the node's draws under `name` this is, from 1.
    pub fn count_draw(&mut self, node: NodeId, name: Key) -> u64 {
        let draws = &mut self.nodes[node.index()].draws;
        let position = draws.iter().position(|(key, _)| *key == name).unwrap_or_else(|| {
            draws.push((name, 0));
            draws.len() - 1
        });
        draws[position].1 += 1;
        draws[position].1
    }
}

/// A step of a node can take memory for each of the others.
fn check_interval(nodes: usize) -> u64 {
    (1 << 20) / nodes.max(4) as u64
}

/// Adds `waker` to a list unless it is there already.
#[inline]
pub(super) fn enlist(wakers: &mut Vec<Waker>, waker: &Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}

pub(super) fn wake_all(wakers: &mut Vec<Waker>) {
    for waker in wakers.iter() {
        waker.wake_by_ref();
    }
    wakers.clear();
}
