//! How a search strategy varies a plan from run to run.
//!
//! After Groce and others, "Swarm Testing": a run with a few kinds of fault, each at an intensity of its
//! own, reaches states that a run with all of them at once never gets to.

use serde::{Deserialize, Serialize};

use super::amount::Lasts;
use super::fault::Fault;
use super::keyword::{Kind, Step};
use crate::Time;
use crate::random::{Choices, Key};

/// What, beside its seed, decides the faults of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Variation {
    pub mode: Mode,
    /// From each of these times on, the faults come from another seed. Up to the first, the run is the
    /// same as without them, which is how a search returns to a state that it has found.
    pub branches: Vec<(Time, u64)>,
}

impl Variation {
    pub fn is_census(&self) -> bool {
        self.mode == Mode::Census
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Mode {
    #[default]
    AsWritten,
    /// No strategy makes these, but a stored failure may name one.
    Swarm,
    /// A swarm that also tells packets apart by their kinds, takes a node's unusual steps for changes
    /// of state, and in some runs has [every fault](Style::watchful).
    Watchful,
    /// At most this many faults, each one that the scripts allow.
    Sparse(u64),
    /// No faults. The run counts the steps that rules aim at by a share, and finds the places for stalls.
    Census,
}

/// How latencies and the order of tasks are drawn. Every choice stays within what the workload allows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Timing {
    pub is_extreme: bool,
    pub is_shuffled: bool,
    pub is_prioritised: bool,
}

impl Timing {
    pub(super) fn varied(self, choices: &Choices) -> Timing {
        Timing {
            is_extreme: self.is_extreme || choices.below(Key::named("extreme latency"), 2) == 0,
            is_shuffled: self.is_shuffled || choices.below(Key::named("shuffled tasks"), 2) == 0,
            ..self
        }
    }
}

/// What a rule waits for once its time has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Aim {
    /// A step of this sort, and then this many more by the same node.
    After(Step, u64),
    BeforeArrival,
}

/// How one run treats one rule.
#[derive(Clone, Copy, Debug)]
pub(super) struct Style {
    pub is_on: bool,
    /// It fires this many times as often, or hits this many times as many messages.
    pub pace: i64,
    /// Its durations are divided by this.
    pub brevity: i64,
    /// It acts only on a drawn third of the names of messages, records and states.
    pub focus: Option<Key>,
    pub aim: Option<Aim>,
    /// It passes over nodes with no tag, as long as some node has one.
    pub is_for_tagged: bool,
    /// Its aim passes over nodes that have synced all that they wrote.
    pub is_for_unsynced: bool,
    /// At a node that makes, moves or removes files, its aim is at one of those steps.
    pub is_for_names: bool,
    /// Its delays are from the upper end of their range.
    pub is_slow: bool,
}

impl Style {
    pub const AS_WRITTEN: Style = Style {
        is_on: true,
        pace: 1,
        brevity: 1,
        focus: None,
        aim: None,
        is_for_tagged: false,
        is_for_unsynced: false,
        is_for_names: false,
        is_slow: false,
    };

    pub fn swarm(fault: &Fault, key: Key, choices: &Choices, mode: Mode) -> Style {
        if !fault.is_left_to_chance() {
            return Style::AS_WRITTEN;
        }
        let draw = |what: u64, bound| {
            choices.below(key.and(const { Key::named("swarm") }).with(what), bound)
        };

        let sixteenths_on = 5 + choices.below(const { Key::named("swarm size") }, 8);
        let pace = 2 << draw(1, 4);
        let is_own = fault.kind == Kind::Own && mode == Mode::Watchful;
        let ends_programs = matches!(fault.kind, Kind::Crash | Kind::Kill | Kind::Stop);
        let can_aim =
            (is_own || ends_programs || matches!(fault.kind, Kind::Pause | Kind::Partition))
                && (fault.at.is_some() || fault.every.is_some() || fault.on.is_some())
                && fault.on.as_ref().is_none_or(|on| on.step.is_none() && on.node.is_none())
                && !fault.reads_contents();
        let is_for_unsynced = fault.kind == Kind::Crash && draw(9, 4) == 0;
        let step = if is_for_unsynced {
            Step::Send
        } else {
            [Step::Send, Step::Log, Step::Enter, Step::Enter][draw(2, 4) as usize]
        };
        let aim = (can_aim && draw(3, 8) < 5).then(|| match fault.kind {
            Kind::Own if draw(11, 3) > 0 => Aim::BeforeArrival,
            _ => Aim::After(step, [0, 0, 1, 2, 3, 6][draw(4, 6) as usize]),
        });
        let is_focused = (aim.is_some() || fault.acts_on_messages())
            && fault.matches.is_none()
            && draw(5, 3) > 0;
        Style {
            is_on: draw(0, 16) < sixteenths_on,
            pace,
            is_for_tagged: draw(8, 2) == 0,
            is_for_unsynced,
            is_for_names: ends_programs && !is_for_unsynced && draw(12, 2) == 0,
            is_slow: draw(10, 2) == 0,
            brevity: 1 << draw(6, 5),
            focus: is_focused.then(|| Key(draw(7, u64::MAX))),
            aim,
        }
    }

    /// One run in three has every fault, more often than written and for about as long. Bugs of real
    /// systems often need several kinds at once, and outages that outlast an election.
    pub fn watchful(fault: &Fault, key: Key, choices: &Choices) -> Style {
        let swarm = Style::swarm(fault, key, choices, Mode::Watchful);
        if choices.below(const { Key::named("storm") }, 3) > 0 {
            return swarm;
        }
        Style { is_on: true, aim: None, brevity: 1 << (swarm.brevity.ilog2() % 2), ..swarm }
    }

    pub fn is_about(&self, name: Key) -> bool {
        self.focus.is_none_or(|focus| focus.and(name).0.is_multiple_of(3))
    }
}

impl Fault {
    /// A fault that says exactly when it strikes, or lasts for good, sets the scene. No strategy varies it.
    pub(super) fn is_left_to_chance(&self) -> bool {
        let nth = self.on.as_ref().and_then(|on| on.nth).or(self.nth);
        let is_drawn = self.every.is_some()
            || self.rate.is_some()
            || (self.kind == Kind::Stall && self.place.is_none())
            || self.at.is_some_and(|at| at.fixed().is_none())
            || nth.is_some_and(|nth| nth.fixed().is_none());
        is_drawn && self.lasts != Some(Lasts::Forever)
    }
}
