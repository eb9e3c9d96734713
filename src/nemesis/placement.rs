//! Every place in a run where one more fault can go, for exploration.

use clap::Args;
use serde::de::value::{Error as ValueError, StrDeserializer};
use serde::{Deserialize, Deserializer, Serialize};

use super::amount::{Lasts, Nth, Range, Span};
use super::director::Point;
use super::fault::Fault;
use super::keyword::{Kind, Step, Unsynced};
use super::shorthand::{Names, Shape, Trigger};
use super::{Schedule, Script};
use crate::error::unknown;
use crate::wording::{Interned, read_interned};
use crate::{NodeId, Roster, Time};

/// Something that happened in a traced run, at which a fault could have struck.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Opportunity {
    pub(super) site: Site,
    pub(super) time: Time,
    /// Its place among the like steps of its node, or the like messages of its link, from 1.
    pub(super) ordinal: u64,
    /// Whether the plan's last rule had already acted.
    pub(super) is_after_last_rule: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Site {
    Step(Point),
    Message {
        from: NodeId,
        to: NodeId,
        #[serde(deserialize_with = "read_interned")]
        name: Interned,
    },
}

const KINDS: [Kind; 7] = [
    Kind::Crash,
    Kind::Drop,
    Kind::Delay,
    Kind::Partition,
    Kind::Pause,
    Kind::Duplicate,
    Kind::Lie,
];
const UNTIL_HEALED: &str = "heal";

/// What an exploration tries, as the command line and suites give it.
#[derive(Args, Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bound {
    /// The kinds to place: crash, drop, delay, partition, pause, duplicate or lie
    #[arg(long, value_name = "KIND", value_delimiter = ',', required = true)]
    #[serde(deserialize_with = "one_or_more")]
    faults: Vec<String>,
    /// The most faults in one run; all the lies of one node count as one
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[serde(default = "one")]
    pub depth: usize,
    /// How long a crash, pause or partition lasts: times, `heal` or `forever` [default: 1%,heal]
    #[arg(long = "for", value_name = "TIME", value_delimiter = ',')]
    #[serde(default, rename = "for", deserialize_with = "one_or_more")]
    lasts: Vec<String>,
    /// How long a delay is [default: 10%,100%]
    #[arg(long, value_name = "TIME", value_delimiter = ',')]
    #[serde(default, deserialize_with = "one_or_more")]
    by: Vec<String>,
    /// Hit only these nodes or roles, and their links [default: all but clients]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[serde(default, deserialize_with = "one_or_more")]
    target: Vec<String>,
    /// The most placements to try before the verdict is `unknown`
    #[arg(long, value_name = "N", default_value_t = limit())]
    #[serde(default = "limit")]
    pub limit: u64,
}

fn one() -> usize {
    1
}

fn limit() -> u64 {
    250_000
}

/// Reads a name, or a list of names.
pub(crate) fn one_or_more<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    Names::deserialize(from).map(|names| names.0)
}

/// A [`Bound`] with its names resolved for one workload.
pub(crate) struct Repertoire {
    pub kinds: Vec<Kind>,
    lasts: Vec<Option<Lasts>>,
    delays: Vec<Span>,
    victims: Vec<NodeId>,
    is_aimed: bool,
    /// What a liar can say.
    sayings: Vec<String>,
    roster: Roster,
}

fn read<'de, T: Deserialize<'de>>(key: &str, text: &'de str) -> Result<T, String> {
    T::deserialize(StrDeserializer::<ValueError>::new(text))
        .map_err(|cause| format!("`{key}`: {cause}"))
}

fn or_default<'a>(given: &'a [String], default: [&'a str; 2]) -> Vec<&'a str> {
    if given.is_empty() { default.to_vec() } else { given.iter().map(|it| it.trim()).collect() }
}

impl Bound {
    pub fn bind(&self, roster: &Roster) -> Result<Repertoire, String> {
        if self.depth == 0 {
            return Err("`depth` must be at least 1".to_owned());
        }
        let mut kinds = Vec::new();
        for name in &self.faults {
            let kind = Kind::parse(name).ok().filter(|kind| KINDS.contains(kind));
            kinds
                .push(kind.ok_or_else(|| unknown("kind to explore", name, KINDS.map(Kind::name)))?);
        }
        kinds.sort_unstable();
        kinds.dedup();
        let lasts = or_default(&self.lasts, ["1%", UNTIL_HEALED]).into_iter().map(|text| {
            (!text.eq_ignore_ascii_case(UNTIL_HEALED)).then(|| read("for", text)).transpose()
        });
        let delays = or_default(&self.by, ["10%", "100%"]).into_iter().map(|text| read("by", text));
        let mut victims = Vec::new();
        for name in &self.target {
            match (roster.find(name), roster.role(name)) {
                (Some(node), _) => victims.push(node),
                (None, Some(group)) => victims.extend(group),
                (None, None) => {
                    return Err(unknown("node or role", name, roster.roles().map(|it| it.0)));
                }
            }
        }
        let is_aimed = !self.target.is_empty();
        Ok(Repertoire {
            kinds,
            lasts: lasts.collect::<Result<_, _>>()?,
            delays: delays.collect::<Result<_, _>>()?,
            victims: if is_aimed { victims } else { roster.servers().collect() },
            is_aimed,
            sayings: vec![super::SILENCE.to_owned()],
            roster: roster.clone(),
        })
    }
}

impl Repertoire {
    /// Adds a workload's ways to alter a message.
    pub fn with_lies(mut self, lies: &[String]) -> Repertoire {
        self.sayings.splice(..0, lies.iter().cloned());
        self
    }

    pub fn has_lies(&self) -> bool {
        self.kinds.contains(&Kind::Lie)
    }

    /// The faults that can follow those in `placed`, given the traced run that they led to.
    ///
    /// Earlier places are left out: those schedules are reached with the faults in the other order.
    pub fn after(&self, placed: &Script, run: &Schedule) -> Vec<Fault> {
        let mut faults = Vec::new();
        let cuts = self.cuts();
        if placed.faults.iter().all(|fault| fault.at.is_some()) {
            let at_start = |kind| Fault { at: Some(Span::of_nanos(0)), ..Fault::of_kind(kind) };
            self.on_nodes(&at_start, &self.victims, &cuts, false, &mut faults);
        }
        let mut has_unsynced = vec![false; self.roster.len()];
        for &Opportunity { site, ordinal, is_after_last_rule, .. } in &run.opportunities {
            if let Site::Step(Point { node, step: step @ (Step::Write | Step::Log), .. }) = site {
                has_unsynced[node.index()] = step == Step::Write;
            }
            let nth = Some(Range::exactly(Nth::Count(ordinal as i64)));
            match site {
                _ if !is_after_last_rule && !placed.faults.is_empty() => {}
                Site::Step(Point { node, step, name, .. }) => {
                    let (step, name) = (Some(step), Some(name.to_owned()));
                    let on =
                        Trigger { step, name, node: Some(self.name(node)), nth, matches: None };
                    let here = |kind| Fault { on: Some(on.clone()), ..Fault::of_kind(kind) };
                    let actor = self.victims.contains(&node).then_some(node);
                    let has_unsynced = has_unsynced[node.index()];
                    self.on_nodes(&here, actor.as_slice(), &cuts, has_unsynced, &mut faults);
                }
                Site::Message { from, to, name } => {
                    if self.is_aimed && !self.victims.iter().any(|&it| it == from || it == to) {
                        continue;
                    }
                    let sender = from;
                    let (from, to) = (Some(self.name(from)), Some(self.name(to)));
                    let message = Some(Names::one(name));
                    let hit = Fault { from, to, message, nth, ..Fault::of_kind(Kind::Drop) };
                    self.on_message(&hit, self.victims.contains(&sender), &mut faults);
                }
            }
        }
        faults
    }

    fn on_message(&self, hit: &Fault, can_lie: bool, faults: &mut Vec<Fault>) {
        for &kind in self.kinds.iter().filter(|kind| kind.acts_on_messages()) {
            let hit = |by| Fault { kind, by, ..hit.clone() };
            match kind {
                Kind::Delay => faults.extend(self.delays.iter().map(|&by| hit(Some(by)))),
                Kind::Lie => {
                    let sayings = self.sayings.iter().filter(|_| can_lie).map(Names::one);
                    faults.extend(sayings.map(|say| Fault { say: Some(say), ..hit(None) }));
                }
                _ => faults.push(hit(None)),
            }
        }
    }

    fn on_nodes(
        &self,
        here: &dyn Fn(Kind) -> Fault,
        nodes: &[NodeId],
        cuts: &[Vec<Names>],
        has_unsynced: bool,
        faults: &mut Vec<Fault>,
    ) {
        let fates: &[_] =
            if has_unsynced { &[Some(Unsynced::Lose), Some(Unsynced::Keep)] } else { &[None] };
        for (&kind, &lasts) in
            self.kinds.iter().flat_map(|k| self.lasts.iter().map(move |l| (k, l)))
        {
            let base = Fault { lasts, ..here(kind) };
            let aimed =
                nodes.iter().map(|&it| Fault { target: Some(self.name(it)), ..base.clone() });
            match kind {
                Kind::Crash => faults.extend(aimed.flat_map(|fault| {
                    fates.iter().map(move |&unsynced| Fault { unsynced, ..fault.clone() })
                })),
                Kind::Pause => faults.extend(aimed),
                Kind::Partition => faults.extend(cuts.iter().map(|groups| Fault {
                    shape: Some(Shape::Groups(groups.clone())),
                    ..base.clone()
                })),
                _ => {}
            }
        }
    }

    /// Each single link, and then each node cut off from all the rest.
    fn cuts(&self) -> Vec<Vec<Names>> {
        let mut cuts = Vec::new();
        if !self.kinds.contains(&Kind::Partition) {
            return cuts;
        }
        for &one in &self.victims {
            let is_new = |other: &NodeId| *other > one || !self.victims.contains(other);
            let others = self.roster.servers().filter(is_new);
            cuts.extend(others.map(|other| vec![self.name(one), self.name(other)]));
        }
        let servers = self.roster.servers().count();
        if servers > 2 || (servers == 1 && self.roster.clients().next().is_some()) {
            cuts.extend(self.victims.iter().map(|&node| vec![self.name(node)]));
        }
        cuts
    }

    fn name(&self, node: NodeId) -> Names {
        Names::one(self.roster.name(node))
    }

    /// What these faults do not cover, in words.
    pub fn left_out(&self) -> Vec<String> {
        let has = |kind| self.kinds.contains(&kind);
        let others: Vec<_> = Kind::ALL
            .iter()
            .filter(|&&it| !has(it) && it != Kind::Own)
            .map(|it| it.name())
            .collect();
        let mut gaps = vec![format!("the other kinds of fault: {}", others.join(", "))];
        if self.kinds.iter().any(|kind| !kind.acts_on_messages()) {
            let word = |lasts: &Option<Lasts>| match lasts {
                None => "until the run heals".to_owned(),
                Some(Lasts::Forever) => "forever".to_owned(),
                Some(Lasts::For(span)) => span.to_string(),
            };
            let lengths: Vec<_> = self.lasts.iter().map(word).collect();
            gaps.push(format!("faults that last other than {}", lengths.join(" or ")));
            gaps.push("faults that begin while a node waits, rather than at a step".to_owned());
        }
        if has(Kind::Delay) {
            let lengths: Vec<_> = self.delays.iter().map(Span::to_string).collect();
            gaps.push(format!("delays other than {}", lengths.join(" or ")));
        }
        if has(Kind::Lie) {
            gaps.push(format!("lies other than {}", self.sayings.join(", ")));
            gaps.push("messages that a liar sends where an honest node sends none".to_owned());
        }
        if has(Kind::Partition) {
            gaps.push("partitions other than one link or one node cut off both ways".to_owned());
        }
        if self.is_aimed {
            gaps.push("nodes other than the targets".to_owned());
        }
        gaps
    }
}
