//! Scripts bound to one workload: every name resolved and checked, once for all seeds.

use std::sync::OnceLock;

use rustc_hash::{FxHashMap, FxHashSet};

use super::amount::{Lasts, Nth, Range, Span};
use super::census::{Census, Places, Pool};
use super::fault::{Fault, Flaw};
use super::keyword::{Kind, Step};
use super::patterns::{Matched, Patterns};
use super::script::{Script, Skip};
use super::select::{Selection, Standing};
use super::shorthand::{Names, Trigger};
use super::swarm::Timing;
use crate::error::unknown;
use crate::random::Key;
use crate::time::rounded;
use crate::{Error, NodeId, Roster};

const FIRINGS_MAX: i64 = 100_000;

/// What a script needs to know of a workload.
pub(crate) struct Stage<'a> {
    pub roster: &'a Roster,
    pub tags: &'a [&'static str],
    /// The names of its messages; empty if they are not known.
    pub messages: &'a [String],
    /// The names of its ways to alter a message.
    pub lies: &'a [String],
    /// The names of the faults that it carries out itself.
    pub own_faults: &'a [&'static str],
    /// Whether its clients stand for the harness, which reaches every server whatever is cut.
    pub spares_clients: bool,
    pub window_nanos: i64,
    pub settle_nanos: i64,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub window_nanos: i64,
    pub settle_nanos: i64,
    pub(super) roster: Roster,
    /// Whether a partition has only clients to cut a server off from.
    pub(super) has_lone_server: bool,
    pub(super) rules: Vec<Rule>,
    /// The rules that a search may vary.
    pub(super) left_to_chance: Vec<usize>,
    pub(super) caps: Vec<Caps>,
    pub buggifies: bool,
    pub lacks_unmodelled_calls: bool,
    pub(super) timing: Timing,
    pub(super) skips: Vec<Skip>,
    pub(super) skipped: FxHashSet<(NodeId, Key, u64)>,
    /// The rules that name one message exactly. A stored schedule can have thousands.
    pub(super) exact: FxHashMap<ExactMessage, Vec<usize>>,
    pub(super) census: OnceLock<Census>,
    pub(super) patterns: Patterns,
    /// Whether a line of output may set a rule off.
    pub(super) watches_output: bool,
}

/// Sender, addressee, name, and ordinal from 1.
pub(super) type ExactMessage = (NodeId, NodeId, Key, u64);

#[derive(Debug)]
pub(super) struct Caps {
    pub script: String,
    pub faults: u64,
    pub down: usize,
}

#[derive(Debug)]
pub(super) struct Rule {
    pub script: usize,
    /// The name of this rule's draws.
    pub key: Key,
    pub fault: Fault,
    pub is_exact: bool,
    pub target: Selection,
    pub from: Option<Selection>,
    pub to: Option<Selection>,
    pub groups: Vec<Selection>,
    /// Empty matches any.
    pub messages: Vec<Key>,
    /// What a packet must hold to be hit.
    pub pattern: Matched,
    pub cue: Option<Cue>,
    pub sayings: Vec<(String, super::Saying)>,
    /// For a fault of the workload's own, its name as declared.
    pub own: Option<&'static str>,
}

impl Rule {
    fn draws_places(&self) -> bool {
        self.fault.kind == Kind::Stall && self.fault.place.is_none()
    }

    pub fn aims_by_share(&self) -> bool {
        self.cue.as_ref().is_some_and(|cue| cue.nth.has_share())
    }
}

#[derive(Debug)]
pub(super) struct Cue {
    pub step: Option<Step>,
    pub name: Option<Key>,
    pub pattern: Matched,
    /// `None` watches the target.
    pub nodes: Option<Selection>,
    pub nth: Range<Nth>,
}

impl Plan {
    pub fn bind(scripts: &[Script], stage: &Stage) -> Result<Plan, Error> {
        let longest = |span: fn(&Script) -> Option<Span>, window_nanos| {
            scripts.iter().filter_map(span).map(|span| span.high.nanos(window_nanos)).max()
        };
        let window_nanos = longest(|s| s.window, stage.window_nanos).unwrap_or(stage.window_nanos);
        let mut plan = Plan {
            window_nanos,
            settle_nanos: longest(|s| s.settle, window_nanos).unwrap_or(stage.settle_nanos),
            roster: stage.roster.clone(),
            has_lone_server: !stage.spares_clients && stage.roster.servers().count() == 1,
            rules: Vec::new(),
            left_to_chance: Vec::new(),
            caps: Vec::new(),
            buggifies: scripts.iter().any(|script| script.buggify),
            lacks_unmodelled_calls: scripts.iter().any(|script| script.enosys),
            timing: Timing {
                is_extreme: scripts.iter().any(|script| script.extreme_latency),
                is_prioritised: scripts.iter().any(|script| script.thread_priorities),
                is_shuffled: scripts.iter().any(|script| script.shuffle_tasks),
            },
            skips: scripts.iter().flat_map(|script| script.skips.clone()).collect(),
            skipped: FxHashSet::default(),
            exact: FxHashMap::default(),
            census: OnceLock::new(),
            patterns: Patterns::default(),
            watches_output: false,
        };
        let unsynced = scripts.iter().rev().find_map(|script| script.unsynced);
        for (script_index, script) in scripts.iter().enumerate() {
            script.validate()?;
            for Skip { node, point, nth } in &script.skips {
                let names = || stage.roster.all().iter().map(|node| stage.roster.name(node));
                let node = stage
                    .roster
                    .find(node)
                    .ok_or_else(|| script.mistake(None, "skip", unknown("node", node, names())))?;
                plan.skipped.extend(nth.iter().map(|&nth| (node, Key::named(point), nth)));
            }
            plan.caps.push(Caps {
                script: script.name.clone(),
                faults: script.max_faults.unwrap_or(u64::MAX),
                down: script.max_down.unwrap_or(usize::MAX),
            });
            for (index, fault) in script.faults.iter().enumerate() {
                let key = Key::named("nemesis").with(script_index as u64).with(index as u64);
                let mut fault = fault.spelt_out();
                if fault.kind == Kind::Crash {
                    fault.unsynced = fault.unsynced.or(unsynced);
                }
                plan.add(script_index, key, &fault, stage)
                    .map_err(|flaw| script.mistake(Some(index), flaw.key, flaw.cause))?;
            }
        }
        if !plan.rules.iter().any(|rule| rule.aims_by_share() || rule.draws_places()) {
            plan.set_census(Vec::new(), &[]);
        }
        Ok(plan)
    }

    /// Which of the scripts' patterns a packet or a line has.
    #[inline]
    pub fn patterns_in(&self, text: &[u8]) -> Matched {
        self.patterns.in_text(text)
    }

    /// Whether runs in [`Mode::Census`](super::Mode::Census) have yet to count the steps.
    pub fn lacks_census(&self) -> bool {
        self.census.get().is_none()
    }

    pub fn set_census(&self, steps: Vec<u64>, pools: &[Pool]) {
        let _ = self.census.set(Census::new(steps, pools, self.roster.len()));
    }

    #[cfg(linux_engine)]
    pub fn census(&self) -> Option<&Census> {
        self.census.get()
    }

    /// That of the same plan in another process.
    #[cfg(linux_engine)]
    pub fn adopt_census(&self, census: Census) {
        let _ = self.census.set(census);
    }

    /// All of it that can change how programs boot.
    #[cfg(linux_engine)]
    pub fn boot_settings(&self) -> [bool; 3] {
        [self.lacks_unmodelled_calls, self.timing.is_prioritised, self.has_stalls()]
    }

    /// Whether a run under `other` is one that this plan could have made, and has noted all that it would have.
    pub(super) fn can_follow(&self, other: &Plan) -> bool {
        self.buggifies == other.buggifies
            && self.patterns.begin(&other.patterns)
            && (other.watches_output || !self.watches_output)
    }

    pub fn has_stalls(&self) -> bool {
        self.rules.iter().any(|rule| rule.fault.kind == Kind::Stall)
    }

    /// Those in whose code a census is to look for places to stall.
    pub fn surveyed_nodes(&self) -> Vec<NodeId> {
        let with_every_tag = vec![Standing { tags: !0, ..Standing::default() }; self.roster.len()];
        let rules = || self.rules.iter().filter(|rule| rule.draws_places());
        self.roster
            .all()
            .iter()
            .filter(|it| rules().any(|rule| rule.target.admits(*it, &with_every_tag)))
            .collect()
    }

    pub(super) fn places_of(&self, node: NodeId) -> Option<&Places> {
        self.census.get()?.places.get(node.index())
    }

    /// The most nodes that crashes may hold down at once, if every script that crashes any says.
    pub(super) fn max_down(&self) -> Option<usize> {
        let crashes = self
            .rules
            .iter()
            .filter(|it| it.fault.kind == Kind::Crash || it.fault.kind.acts_on_programs());
        crashes.map(|rule| self.caps[rule.script].down).max().filter(|it| *it < usize::MAX)
    }

    /// Each rule's script, kind and wording, in the order of [`Director::effects`](super::Director).
    pub fn rules(&self) -> impl Iterator<Item = (&str, &Fault)> {
        self.rules.iter().map(|rule| (&*self.caps[rule.script].script, &rule.fault))
    }

    fn add(&mut self, script: usize, key: Key, fault: &Fault, stage: &Stage) -> Result<(), Flaw> {
        if let Some(every) = fault.every {
            let mean =
                every.low.nanos(self.window_nanos).midpoint(every.high.nanos(self.window_nanos));
            if mean == 0 || self.window_nanos / mean > FIRINGS_MAX {
                let window = rounded(self.window_nanos);
                let cause = format!(
                    "this would fire more than {FIRINGS_MAX} times in a window of {window}"
                );
                return Err(Flaw::at("every", cause));
            }
        }
        let bind = |key, names: &Option<Names>| {
            names
                .as_ref()
                .map(|names| Selection::bind(names, stage).map_err(|c| Flaw::at(key, c)))
                .transpose()
        };
        let groups_key = if fault.groups.is_some() { "groups" } else { "shape" };
        let groups = fault.explicit_groups().unwrap_or_default().iter();
        let messages = fault.message.iter().flat_map(|names| &names.0).filter(|name| *name != "*");
        let exact = exact_message(fault, stage.roster);
        let own = fault.name.as_deref().map(|name| own_fault(name, stage)).transpose()?;
        let rule = Rule {
            script,
            key,
            fault: Fault { name: own.map(str::to_owned), ..fault.clone() },
            own,
            is_exact: exact.is_some(),
            sayings: super::lies::sayings(fault, stage.lies)?,
            target: bind("target", &fault.target)?
                .unwrap_or_else(|| Selection::usual_for(fault.kind, stage)),
            from: bind("from", &fault.from)?,
            to: bind("to", &fault.to)?,
            groups: groups
                .map(|group| {
                    Selection::bind(group, stage).map_err(|cause| Flaw::at(groups_key, cause))
                })
                .collect::<Result<_, _>>()?,
            messages: messages
                .map(|name| message_key(name, stage).map_err(|cause| Flaw::at("message", cause)))
                .collect::<Result<_, _>>()?,
            pattern: (self.patterns.add(fault.matches.as_deref()))
                .map_err(|cause| Flaw::at("matches", cause))?,
            cue: (fault.on.as_ref())
                .map(|on| cue(fault, on, stage, &mut self.patterns))
                .transpose()
                .map_err(|cause| Flaw::at("on", cause))?,
        };
        self.watches_output |= fault.on.as_ref().is_some_and(Trigger::reads_contents);

        if let Some(message) = exact {
            self.exact.entry(message).or_default().push(self.rules.len());
        }
        self.left_to_chance.extend(fault.is_left_to_chance().then_some(self.rules.len()));
        self.rules.push(rule);
        Ok(())
    }
}

fn own_fault(name: &str, stage: &Stage) -> Result<&'static str, Flaw> {
    let mut declared = stage.own_faults.iter().copied();
    declared.find(|known| Key::named(known) == Key::named(name.trim())).ok_or_else(|| {
        Flaw::at("name", unknown("fault of the workload's own", name, stage.own_faults))
    })
}

fn message_key(name: &str, stage: &Stage) -> Result<Key, String> {
    let key = Key::named(name);
    if stage.messages.is_empty() || stage.messages.iter().any(|known| Key::named(known) == key) {
        return Ok(key);
    }
    Err(unknown("message", name, stage.messages))
}

fn cue(fault: &Fault, on: &Trigger, stage: &Stage, patterns: &mut Patterns) -> Result<Cue, String> {
    let name = on.name.as_deref().map(|name| match on.step {
        Some(Step::Send | Step::Receive) => message_key(name, stage),
        _ => Ok(Key::named(name)),
    });
    let nth = on.nth.or(fault.nth.filter(|_| !fault.has_own_nth()));
    Ok(Cue {
        step: on.step,
        name: name.transpose()?,
        pattern: patterns.add(on.matches.as_deref())?,
        nodes: on.node.as_ref().map(|names| Selection::bind(names, stage)).transpose()?,
        nth: nth.unwrap_or(Range::exactly(Nth::Count(1))),
    })
}

fn exact_message(fault: &Fault, roster: &Roster) -> Option<ExactMessage> {
    fn only(names: &Option<Names>) -> Option<&str> {
        if let [name] = &names.as_ref()?.0[..] { Some(name) } else { None }
    }
    let is_timed =
        fault.at.is_some() || fault.every.is_some() || matches!(fault.lasts, Some(Lasts::For(_)));
    let is_aimed = fault.on.is_some() || fault.target.is_some() || fault.matches.is_some();
    if !fault.acts_on_messages() || is_timed || is_aimed {
        return None;
    }
    let (from, to) = (roster.find(only(&fault.from)?)?, roster.find(only(&fault.to)?)?);
    let message = only(&fault.message).filter(|name| *name != "*")?;
    let Nth::Count(ordinal) = fault.nth?.fixed()? else { return None };
    Some((from, to, Key::named(message), ordinal as u64))
}
