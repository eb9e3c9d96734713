//! Concrete faults: what the simulator is told to inject, and the same written down as a script.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::amount::{Drift, Lasts, Nth, Range, Span};
use super::anchors::{Anchor, Rhythm};
use super::director::{Point, Sending};
use super::fault::Fault;
use super::keyword::{DiskMode, Kind, Step, Unsynced};
use super::script::{Script, Skip};
use super::shorthand::{Names, Shape, Trigger};
use crate::{NodeId, Roster, Time};

/// A fault on nodes or links, with everything drawn.
#[derive(Clone, Debug)]
pub(crate) struct Injection {
    /// The rule that it came from.
    pub rule: usize,
    /// Its place in the run's schedule.
    pub index: usize,
    pub effect: Effect,
    pub duration: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duration {
    Nanos(i64),
    UntilHealed,
    Forever,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Effect {
    Crash {
        node: NodeId,
        unsynced: Option<Unsynced>,
    },
    Pause {
        node: NodeId,
    },
    Partition(Cut),
    Clock {
        node: NodeId,
        offset_nanos: i64,
        drift_ppm: i64,
    },
    Disk {
        node: NodeId,
        mode: DiskMode,
        by_nanos: i64,
    },
    Own {
        node: NodeId,
        name: &'static str,
    },
    Stall {
        node: NodeId,
        place: Arc<str>,
        nth: u64,
        by_nanos: i64,
    },
    Throttle {
        node: NodeId,
        by_nanos: i64,
    },
    Reset(Between),
    /// A `kill`, or a `stop` if it is gentle.
    Halt {
        node: NodeId,
        is_gentle: bool,
    },
}

/// The connections that have an end on each side.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Between(pub Vec<NodeId>, pub Vec<NodeId>);

impl Between {
    pub fn has(&self, one: NodeId, other: NodeId) -> bool {
        let joins = |one, other| self.0.contains(&one) && self.1.contains(&other);
        one != other && (joins(one, other) || joins(other, one))
    }
}

/// The links that a partition severs. Lists of nodes are sorted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cut {
    /// Two listed nodes can talk only if they share a group. Others are not affected.
    Groups(Vec<Vec<NodeId>>),
    OneWay {
        from: Vec<NodeId>,
        to: Vec<NodeId>,
    },
}

impl Cut {
    pub fn severs(&self, sender: NodeId, addressee: NodeId) -> bool {
        let has = |nodes: &[NodeId], node| nodes.binary_search(&node).is_ok();
        match self {
            Cut::OneWay { from, to } => has(from, sender) && has(to, addressee),
            Cut::Groups(groups) => {
                let mut listed = (false, false);
                for group in groups {
                    let here = (has(group, sender), has(group, addressee));
                    if here == (true, true) {
                        return false;
                    }
                    listed = (listed.0 || here.0, listed.1 || here.1);
                }
                listed == (true, true)
            }
        }
    }
}

/// How often a rule injected a fault, and how many of those changed anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Effects {
    pub injected: u64,
    pub effective: u64,
}

/// The faults of one run, in order, such that following them repeats the run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schedule {
    #[serde(with = "as_json")]
    pub script: Script,
    /// For each fault, whether it changed anything.
    pub effective: Vec<bool>,
    /// For each fault that follows a step or hits a message, another way to name that.
    pub anchors: Vec<Option<Anchor>>,
    /// Where else a fault could have struck.
    pub opportunities: Vec<super::placement::Opportunity>,
    /// The optional steps that nodes took, each as the skip that would leave it out.
    pub optional: Vec<Skip>,
}

impl Schedule {
    /// Of its script.
    pub const NAME: &str = "schedule";
}

/// A script can be read only from a format that describes itself.
mod as_json {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Script;

    pub fn serialize<S: Serializer>(script: &Script, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&serde_json::to_string(script).map_err(serde::ser::Error::custom)?)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Script, D::Error> {
        serde_json::from_str(&String::deserialize(from)?).map_err(serde::de::Error::custom)
    }
}

/// When a concrete fault starts.
#[derive(Clone, Copy)]
pub(super) enum Moment {
    At(Time),
    /// At this time, since a message is about to reach this node.
    Ambush(NodeId, Time),
    /// At this point, the latest of its sort.
    After(Point, Rhythm),
}

impl Moment {
    /// The node that has set the fault off.
    pub fn actor(self) -> Option<NodeId> {
        match self {
            Moment::At(_) => None,
            Moment::Ambush(node, _) | Moment::After(Point { node, .. }, _) => Some(node),
        }
    }

    pub fn anchor(self) -> Option<Anchor> {
        if let Moment::After(_, rhythm) = self { rhythm.anchor() } else { None }
    }
}

fn names(nodes: &[NodeId], roster: &Roster) -> Names {
    Names(nodes.iter().map(|&node| roster.name(node)).collect())
}

fn nth(ordinal: u64) -> Option<Range<Nth>> {
    Some(Range::exactly(Nth::Count(ordinal as i64)))
}

impl Injection {
    pub(super) fn written(&self, rule: &Fault, moment: Moment, roster: &Roster) -> Fault {
        let on_node =
            |kind, node| Fault { target: Some(names(&[node], roster)), ..Fault::of_kind(kind) };
        let mut fault = match &self.effect {
            &Effect::Crash { node, unsynced } => Fault { unsynced, ..on_node(Kind::Crash, node) },
            &Effect::Pause { node } => on_node(Kind::Pause, node),
            &Effect::Own { node, name } => {
                Fault { name: Some(name.to_owned()), ..on_node(Kind::Own, node) }
            }
            &Effect::Clock { node, offset_nanos, drift_ppm } => Fault {
                offset: (offset_nanos != 0 || drift_ppm == 0).then(|| Span::of_nanos(offset_nanos)),
                drift: (drift_ppm != 0).then(|| Range::exactly(Drift(drift_ppm))),
                ..on_node(Kind::Clock, node)
            },
            &Effect::Disk { node, mode, by_nanos } => Fault {
                mode: Some(mode),
                by: (mode == DiskMode::Slow).then(|| Span::of_nanos(by_nanos)),
                ..on_node(Kind::Disk, node)
            },
            Effect::Stall { node, place, nth: pass, by_nanos } => Fault {
                place: Some(place.to_string()),
                nth: nth(*pass),
                by: Some(Span::of_nanos(*by_nanos)),
                ..on_node(Kind::Stall, *node)
            },
            &Effect::Halt { node, is_gentle } => {
                on_node(if is_gentle { Kind::Stop } else { Kind::Kill }, node)
            }
            &Effect::Throttle { node, by_nanos } => {
                Fault { by: Some(Span::of_nanos(by_nanos)), ..on_node(Kind::Throttle, node) }
            }
            Effect::Reset(Between(one, other)) => Fault {
                from: Some(names(one, roster)),
                to: Some(names(other, roster)),
                ..Fault::of_kind(Kind::Reset)
            },
            Effect::Partition(Cut::Groups(groups)) => Fault {
                shape: Some(Shape::Groups(
                    groups.iter().map(|group| names(group, roster)).collect(),
                )),
                ..Fault::of_kind(Kind::Partition)
            },
            Effect::Partition(Cut::OneWay { from, to }) => Fault {
                from: Some(names(from, roster)),
                to: Some(names(to, roster)),
                ..Fault::of_kind(Kind::Partition)
            },
        };
        match moment {
            Moment::At(time) | Moment::Ambush(_, time) => {
                fault.at = Some(Span::of_nanos(time.as_nanos()))
            }
            Moment::After(point, rhythm) => {
                fault.on = Some(Trigger {
                    step: Some(point.step),
                    name: (point.step != Step::Print).then(|| point.name.to_owned()),
                    matches: rule.on.as_ref().and_then(|on| on.matches.clone()),
                    node: Some(names(&[point.node], roster)),
                    nth: nth(rhythm.count),
                });
            }
        }
        fault.lasts = match self.duration {
            Duration::Nanos(nanos) => Some(Lasts::For(Span::of_nanos(nanos))),
            Duration::UntilHealed => None,
            Duration::Forever => Some(Lasts::Forever),
        };
        fault
    }
}

impl Sending {
    /// The fault that does to this message alone what `rule` did to it. It is the `ordinal`th on its
    /// link that has its name and the rule's pattern.
    pub(super) fn written(
        &self,
        rule: &Fault,
        ordinal: u64,
        by_nanos: i64,
        roster: &Roster,
    ) -> Fault {
        Fault {
            from: Some(names(&[self.from], roster)),
            to: Some(names(&[self.to], roster)),
            message: Some(Names::one(self.name)),
            matches: rule.matches.clone(),
            nth: nth(ordinal),
            by: rule.by.map(|_| Span::of_nanos(by_nanos)),
            lasts: rule.lasts.filter(|lasts| *lasts == Lasts::Forever),
            ..Fault::of_kind(rule.kind)
        }
    }
}

impl Effect {
    /// The node that it acts on. A fault on links has none.
    pub fn node(&self) -> Option<NodeId> {
        match *self {
            Effect::Crash { node, .. }
            | Effect::Pause { node }
            | Effect::Own { node, .. }
            | Effect::Clock { node, .. }
            | Effect::Stall { node, .. }
            | Effect::Halt { node, .. }
            | Effect::Throttle { node, .. }
            | Effect::Disk { node, .. } => Some(node),
            Effect::Partition(_) | Effect::Reset(_) => None,
        }
    }
}
