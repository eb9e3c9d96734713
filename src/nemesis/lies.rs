//! What a `lie` fault can say, and how its strategy picks among that.

use serde::{Deserialize, Deserializer};

use super::fault::{Fault, Flaw};
use super::keyword::{Kind, Strategy};
use super::shorthand::Names;
use super::{Script, Sending};
use crate::error::unknown;
use crate::random::{Choices, Key};

pub(crate) const SILENCE: &str = "silence";
pub(crate) const TRUTH: &str = "truth";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Saying {
    Silence,
    /// The message stays as it is, and its sender is a liar all the same.
    Truth,
    /// The workload's alteration at this place.
    Altered(usize),
}

/// A lie to be told, with its rule and its place in the schedule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lie {
    pub saying: Saying,
    pub rule: usize,
    pub place: usize,
}

/// What a fault may say, by name. `offered` are the workload's alterations.
pub(super) fn sayings(fault: &Fault, offered: &[String]) -> Result<Vec<(String, Saying)>, Flaw> {
    if fault.kind != Kind::Lie {
        return Ok(Vec::new());
    }
    let altered = offered.iter().enumerate().map(|(way, it)| (it.clone(), Saying::Altered(way)));
    let mut all: Vec<_> = altered.chain([(SILENCE.to_owned(), Saying::Silence)]).collect();
    let (key, names) = match (fault.strategy, &fault.say) {
        (Some(Strategy::Silent | Strategy::Late | Strategy::Replay), Some(_)) => {
            return Err(Flaw::at("say", "this strategy leaves no choice of what to `say`"));
        }
        (Some(Strategy::Silent), None) => ("strategy", Names::one(SILENCE)),
        (Some(it @ (Strategy::Late | Strategy::Replay)), None) => {
            ("strategy", Names::one(it.name()))
        }
        (_, Some(names)) => ("say", names.clone()),
        (_, None) => return Ok(all),
    };
    all.push((TRUTH.to_owned(), Saying::Truth));
    let find = |name: &String| {
        let found = all.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        let known = all.iter().map(|(name, _)| name);
        found.cloned().ok_or_else(|| Flaw::at(key, unknown("lie", name, known)))
    };
    names.0.iter().map(find).collect()
}

/// Which of `count` sayings a rule uses for this message. All its liars tell the same story.
pub(super) fn pick(
    fault: &Fault,
    count: usize,
    key: Key,
    sending: &Sending,
    from: &Choices,
) -> usize {
    let key = key.and(const { Key::named("say") });
    let key = match fault.strategy {
        Some(Strategy::Constant) => key,
        Some(Strategy::PerRecipient) => key.with(sending.to.index() as u64),
        _ => key.and(sending.key),
    };
    from.below(key, count as u64) as usize
}

/// Lies are often named by numbers, which scripts may write without quotes.
pub(super) fn read_say<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Names>, D::Error> {
    use serde_json::Value;
    let name = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    };
    let names = match Value::deserialize(from)? {
        Value::Array(items) if !items.is_empty() => items.iter().map(name).collect(),
        single => name(&single).map(|it| vec![it]),
    };
    let refusal = || serde::de::Error::custom("`say` takes the name of a lie, or a list of them");
    names.map(|names| Some(Names(names))).ok_or_else(refusal)
}

impl Script {
    /// The number of its faults, where all that one node says counts as one.
    pub(crate) fn depth(&self) -> usize {
        let is_repeat = |place: usize, fault: &Fault| {
            let is_same_liar = |it: &Fault| it.kind == Kind::Lie && it.from == fault.from;
            fault.kind == Kind::Lie && self.faults[..place].iter().any(is_same_liar)
        };
        self.faults.iter().enumerate().filter(|(place, fault)| !is_repeat(*place, fault)).count()
    }
}
