//! One `[[fault]]` of a script, and the rules on which keys go together.

use serde::{Deserialize, Serialize};

use super::amount::{Chance, Drift, Lasts, Nth, Range, Span};
use super::keyword::{DiskMode, Kind, Pattern, Step, Strategy, Unsynced};
use super::shorthand::{Names, Shape, Trigger};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Fault {
    pub kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shape: Option<Shape>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<Names>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matches: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nth: Option<Range<Nth>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<Range<Chance>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<DiskMode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drift: Option<Range<Drift>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsynced: Option<Unsynced>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Strategy>,
    #[serde(
        default,
        deserialize_with = "super::lies::read_say",
        skip_serializing_if = "Option::is_none"
    )]
    pub say: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub every: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on: Option<Trigger>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasts: Option<Lasts>,
}

/// What is wrong with a fault, and under which key.
pub(crate) struct Flaw {
    pub key: &'static str,
    pub cause: String,
}

impl Flaw {
    pub fn at(key: &'static str, cause: impl Into<String>) -> Flaw {
        Flaw { key, cause: cause.into() }
    }
}

impl Fault {
    pub fn of_kind(kind: Kind) -> Fault {
        Fault {
            kind,
            name: None,
            target: None,
            shape: None,
            groups: None,
            from: None,
            to: None,
            message: None,
            matches: None,
            nth: None,
            rate: None,
            mode: None,
            place: None,
            by: None,
            offset: None,
            drift: None,
            unsynced: None,
            strategy: None,
            say: None,
            at: None,
            every: None,
            on: None,
            lasts: None,
        }
    }

    /// What it is counted under: its kind, or the name of a workload's own.
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(self.kind.name())
    }

    /// A `reset` does if it says which packets to hit. Otherwise it hits connections, idle ones too.
    pub fn acts_on_messages(&self) -> bool {
        let is_timed = self.at.is_some() || self.every.is_some() || self.on.is_some();
        let picks_packets = self.message.is_some()
            || self.matches.is_some()
            || (self.nth.is_some() && self.on.is_none())
            || (self.rate.is_some() && !is_timed);
        self.kind.acts_on_messages() || (self.kind == Kind::Reset && picks_packets)
    }

    /// Whether its `nth` counts what it acts on, and not the steps that `on` names.
    pub fn has_own_nth(&self) -> bool {
        self.acts_on_messages() || self.kind == Kind::Stall
    }

    /// The count that picks its moment: of the step that sets it off, or else of its messages.
    pub(super) fn count_mut(&mut self) -> &mut Option<Range<Nth>> {
        self.on.as_mut().map_or(&mut self.nth, |on| &mut on.nth)
    }

    /// Whether it looks at the bytes of packets, or at output.
    pub fn reads_contents(&self) -> bool {
        self.matches.is_some() || self.on.as_ref().is_some_and(Trigger::reads_contents)
    }

    /// On a fault that hits no messages, `matches` is short for the same key inside `on`.
    pub(super) fn spelt_out(&self) -> Fault {
        let mut fault = self.clone();
        if self.matches.is_some() && !self.acts_on_messages() {
            let on = fault.on.get_or_insert_default();
            if on.matches.is_none() {
                on.matches = fault.matches.take();
            }
        }
        fault
    }

    /// Explicit groups, under either of their keys.
    pub fn explicit_groups(&self) -> Option<&[Names]> {
        match &self.shape {
            Some(Shape::Groups(groups)) => Some(groups),
            _ => self.groups.as_deref(),
        }
    }

    /// A key that would be ignored is an error: the script would test less than its author believes.
    pub fn validate(&self) -> Result<(), Flaw> {
        let in_trigger = self.on.as_ref().and_then(|on| on.matches.as_ref());
        for (key, pattern) in [("matches", self.matches.as_ref()), ("on", in_trigger)] {
            if let Some(pattern) = pattern {
                super::patterns::compile(pattern).map_err(|cause| Flaw::at(key, cause))?;
            }
        }
        let kind = self.kind;
        let (on_messages, is_partition) = (self.acts_on_messages(), kind == Kind::Partition);
        let has_ends = on_messages || is_partition || kind == Kind::Reset;
        let is_slow_disk = kind == Kind::Disk && self.mode == Some(DiskMode::Slow);
        for (key, is_given, fits) in [
            ("name", self.name.is_some(), kind == Kind::Own),
            ("shape", self.shape.is_some(), is_partition),
            ("groups", self.groups.is_some(), is_partition),
            ("from", self.from.is_some(), has_ends),
            ("to", self.to.is_some(), has_ends),
            ("message", self.message.is_some(), on_messages),
            ("mode", self.mode.is_some(), kind == Kind::Disk),
            (
                "by",
                self.by.is_some(),
                matches!(kind, Kind::Delay | Kind::Duplicate)
                    || is_slow_disk
                    || kind.acts_on_threads(),
            ),
            ("place", self.place.is_some(), kind == Kind::Stall),
            ("offset", self.offset.is_some(), kind == Kind::Clock),
            ("drift", self.drift.is_some(), kind == Kind::Clock),
            ("unsynced", self.unsynced.is_some(), kind == Kind::Crash),
            ("strategy", self.strategy.is_some(), kind == Kind::Lie),
            ("say", self.say.is_some(), kind == Kind::Lie),
        ] {
            if is_given && !fits {
                return Err(Flaw::at(
                    key,
                    format!("`{key}` has no meaning in this `{}` fault", kind.name()),
                ));
            }
        }
        let lasts = if let Some(Lasts::For(span)) = self.lasts { Some(span) } else { None };
        for (key, span) in [("at", self.at), ("every", self.every), ("for", lasts), ("by", self.by)]
        {
            if span.is_some_and(Span::is_negative) {
                return Err(Flaw::at(key, format!("`{key}` cannot be negative")));
            }
        }
        self.spelt_out().validate_combinations()
    }

    fn validate_combinations(&self) -> Result<(), Flaw> {
        let kind = self.kind;
        let has_ends = self.from.is_some() || self.to.is_some();
        let has_sides = self.explicit_groups().is_some() || (kind == Kind::Partition && has_ends);
        let trigger_nth = self.on.as_ref().is_some_and(|on| on.nth.is_some());
        let is_about_files =
            |on: &Trigger| matches!(on.step, Some(Step::Log | Step::Write | Step::Enter));
        let broken = [
            (
                self.matches.is_some() && !self.acts_on_messages(),
                "matches",
                "`on` has a pattern already",
            ),
            (
                self.matches.is_some() && kind == Kind::Lie,
                "matches",
                "`matches` has no meaning in this `lie` fault",
            ),
            (
                self.on.as_ref().is_some_and(|on| on.matches.is_some() && is_about_files(on)),
                "on",
                "`matches` is for the steps `send`, `receive` and `print`, which is a line of output",
            ),
            (
                kind == Kind::Reset
                    && !self.acts_on_messages()
                    && has_ends
                    && self.target.is_some()
                    && self.on.is_none(),
                "target",
                "a reset with `from` or `to` has no use for a `target`",
            ),
            (
                kind == Kind::Own && self.name.is_none(),
                "kind",
                "an `own` fault needs the `name` that its workload declares",
            ),
            (
                kind == Kind::Delay && self.by.is_none(),
                "kind",
                "a `delay` needs `by`, such as \"20ms\"",
            ),
            (
                kind.acts_on_threads() && self.by.is_none(),
                "kind",
                "a `stall` or a `throttle` needs `by`, such as \"2ms\"",
            ),
            (
                self.place.as_ref().is_some_and(|place| !place.contains("+0x")),
                "place",
                "a `place` is one that a failure file has given, such as \"app+0x1f40\"; leave it out to have one drawn",
            ),
            (
                kind == Kind::Stall && self.nth.is_some_and(Range::has_share),
                "nth",
                "a stall's `nth` counts the passes of its place, and takes no share",
            ),
            (
                kind == Kind::Clock && self.offset.is_none() && self.drift.is_none(),
                "kind",
                "a `clock` fault needs an `offset` or a `drift`",
            ),
            (
                kind == Kind::Disk && self.mode.is_none(),
                "kind",
                "a `disk` fault needs a `mode`: slow, torn, error, full or corrupt",
            ),
            (
                self.acts_on_messages() && self.nth.is_some_and(Range::has_share),
                "nth",
                "`nth` takes a share only for the steps that `on` names; give a count, or a `rate`",
            ),
            (self.nth.is_some() && self.rate.is_some(), "rate", "give `nth` or `rate`, not both"),
            (
                !self.has_own_nth() && self.nth.is_some() && self.on.is_none(),
                "nth",
                "`nth` counts the steps that `on` names, and there is no `on`",
            ),
            (
                !self.has_own_nth() && trigger_nth && (self.nth.is_some() || self.rate.is_some()),
                "on",
                "`on` has its own `nth`, so the fault can have neither `nth` nor `rate`",
            ),
            (
                self.shape.is_some() && self.groups.is_some(),
                "groups",
                "give `shape` or `groups`, not both",
            ),
            (
                kind == Kind::Partition
                    && has_ends
                    && (self.groups.is_some()
                        || self
                            .shape
                            .as_ref()
                            .is_some_and(|shape| *shape != Shape::Named(Pattern::OneWay))),
                "from",
                "`from` and `to` make a one-way cut, which fits no other shape",
            ),
            (
                has_sides && self.target.is_some() && self.on.is_none(),
                "target",
                "a partition with named sides has no use for a `target`",
            ),
            (
                self.explicit_groups().is_some_and(<[_]>::is_empty),
                "kind",
                "a partition needs a group",
            ),
        ];
        broken
            .into_iter()
            .find(|rule| rule.0)
            .map_or(Ok(()), |(_, key, cause)| Err(Flaw::at(key, cause)))
    }
}
