//! The built-in models by name, and the one way to judge a log with any of them.

mod invariants;
mod kv;
mod queue;
mod registers;
mod sets;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;

use super::judgement::Unfit;
use super::object::{Order, all};
use super::{Budget, Checker, Isolation, Judgement, Transactions, Verdict};
use crate::Error;
use crate::error::unknown;
use crate::history::{Entry, History, Log, Malformed, Value};

/// A built-in model of client operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum ModelName {
    /// `read` and `write v`.
    Register,
    /// A register that also has `cas [old new]`.
    CasRegister,
    /// Atomic lists of `[:read k v]` and `[:write k v]`.
    MultiRegister,
    /// `acquire` and `release`, by any process.
    Mutex,
    /// Strings under keys, with `get`, `put` and `append`.
    Kv,
    /// `enqueue v` and `dequeue`, first in, first out.
    Queue,
    /// Transactions of `[:append k v]` and `[:r k list]`.
    ListAppend,
    /// Transactions of `[:w k v]` and `[:r k v]`.
    RwRegister,
    /// `transfer`, and a `read` of all balances, whose total never changes.
    Bank,
    /// `add n` and `read`.
    Counter,
    /// `add v` and `read`, of which the last is judged.
    Set,
    /// A set whose every read is judged.
    SetFull,
    /// Reads of groups of keys that are each written once.
    LongFork,
    /// `generate`, which never gives one value twice.
    UniqueIds,
    /// `write id`, and a `read` that sees no write without the earlier ones.
    Comments,
}

impl fmt::Display for ModelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

/// How strong a guarantee to hold a history to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// One order of the operations keeps real time.
    Linearizable,
    /// One order of the operations keeps the order of each process.
    Sequential,
    /// A level for transactions.
    Isolation(Isolation),
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Level::Linearizable => f.pad("linearizable"),
            Level::Sequential => f.pad("sequential"),
            Level::Isolation(level) => level.fmt(f),
        }
    }
}

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Level, String> {
        let levels =
            || [ModelName::Register, ModelName::ListAppend].into_iter().flat_map(ModelName::levels);
        let name = text.trim_start_matches(':').to_lowercase().replace('_', "-");
        let level = levels().find(|level| level.to_string() == name);
        level.ok_or_else(|| unknown("level", text, levels().map(|level| level.to_string())))
    }
}

impl ModelName {
    /// The levels that it can be held to.
    pub fn levels(self) -> Vec<Level> {
        use ModelName::*;
        match self {
            Register | CasRegister | MultiRegister | Mutex | Kv | Queue => {
                vec![Level::Linearizable, Level::Sequential]
            }
            ListAppend | RwRegister => {
                Isolation::value_variants().iter().copied().map(Level::Isolation).collect()
            }
            SetFull => vec![Level::Linearizable],
            Bank | Counter | Set | LongFork | UniqueIds | Comments => Vec::new(),
        }
    }
}

/// A model and its settings. It judges a [`Log`], or a simulated run as a [`Checker`] of `consistency`.
///
/// ```
/// use misrule::check::{ModelName, Rules, Verdict};
/// use misrule::history::Log;
///
/// let text = "{:process 0 :type :invoke :f :read} {:process 0 :type :ok :f :read :value 3}";
/// let log = Log::read("example", text.as_bytes())?;
/// let judgement = Rules::new(ModelName::Register).judge("example", &log)?;
/// assert!(matches!(judgement.verdict, Verdict::Violated(_)));
/// # Ok::<(), misrule::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rules {
    /// What the operations mean.
    pub model: ModelName,
    /// One of the model's [levels](ModelName::levels). At first its strongest, but none for `set-full`.
    pub level: Option<Level>,
    /// What registers, counters and `kv`'s strings start at. For `multi-register` it may be a map.
    pub initial: Value,
    /// Whether each value is a pair `[key value]`, and each key an object of its own.
    pub is_independent: bool,
    /// A bank's total. With none, that of the first read.
    pub total: Option<i64>,
    /// Whether a bank's accounts may be overdrawn.
    pub allows_negative_balances: bool,
    /// How many keys each `long-fork` read must cover. With none, any number.
    pub group_size: Option<usize>,
    /// For each search.
    pub budget: Budget,
}

/// The operations on one independent key, or all of them.
struct Case<'a> {
    rules: &'a Rules,
    log: &'a Log,
    entries: &'a [Entry],
    initial: &'a Value,
    order: Order,
}

impl Rules {
    /// The model with its default settings.
    pub fn new(model: ModelName) -> Rules {
        Rules {
            model,
            level: match model {
                ModelName::ListAppend | ModelName::RwRegister => {
                    Some(Level::Isolation(Isolation::default()))
                }
                ModelName::SetFull => None,
                _ => model.levels().first().copied(),
            },
            initial: Value::Nil,
            is_independent: false,
            total: None,
            allows_negative_balances: false,
            group_size: None,
            budget: Budget::default(),
        }
    }

    /// Refuses settings that the model would ignore.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        use ModelName::*;
        let (model, levels) = (self.model, self.model.levels());
        let takes_initial = match model {
            Register | CasRegister | MultiRegister => true,
            RwRegister => !matches!(self.initial, Value::Map(_)),
            Counter => self.initial.as_int().is_some(),
            Kv => self.initial.as_str().is_some(),
            _ => false,
        };
        let cause = match self.level {
            Some(_) if levels.is_empty() => "has no levels of consistency".to_owned(),
            Some(level) if !levels.contains(&level) => {
                let levels: Vec<_> = levels.iter().map(Level::to_string).collect();
                format!("has no level `{level}`, only {}", levels.join(", "))
            }
            _ if self.initial != Value::Nil && !takes_initial => {
                format!("cannot start at {}", self.initial)
            }
            _ if model != Bank && (self.total.is_some() || self.allows_negative_balances) => {
                "has no total or balances; those are for bank".to_owned()
            }
            _ if model != LongFork && self.group_size.is_some() => {
                "has no groups; those are for long-fork".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Error::Input(format!("the {model} model {cause}")))
    }

    /// Judges a log. A witness lists positions among its events.
    ///
    /// # Errors
    /// If the settings or an operation do not fit the model. The error calls the log `name`.
    pub fn judge(&self, name: &str, log: &Log) -> Result<Judgement, Error> {
        self.validate()?;
        self.judge_keys(log).map_err(|Unfit { entry, cause }| {
            Malformed::at(entry.lines[0], format!("{cause}, in {}", log.phrase(&entry)))
                .in_file(name)
        })
    }

    fn judge_keys(&self, log: &Log) -> Result<Judgement, Unfit> {
        let initial =
            &if log.is_json { Value::from(&self.initial.to_json()) } else { self.initial.clone() };
        // JSON made the map's keys strings, but those in the operations may be numbers.
        let initial = &match (initial, &self.initial) {
            (Value::Map(_), Value::Map(pairs))
                if log.is_json && self.model == ModelName::MultiRegister =>
            {
                Value::map(
                    pairs.iter().map(|(k, v)| ((&k.to_json()).into(), (&v.to_json()).into())),
                )
            }
            _ => initial.clone(),
        };
        let order = if self.level == Some(Level::Sequential) {
            Order::Sequential
        } else {
            Order::Linearizable
        };
        let judge = |entries| Case { rules: self, log, entries, initial, order }.judge();
        if !self.is_independent {
            return judge(&log.entries);
        }
        let keys = independent(log)?;
        let mut whole = Judgement::from(Verdict::Holds { examined: 0 });
        for entries in keys.values() {
            let Judgement { verdict, mut anomalies, mut ruled_out } = judge(entries)?;
            whole.verdict = all([whole.verdict, verdict]);
            anomalies.retain(|name| !whole.anomalies.contains(name));
            ruled_out.retain(|level| !whole.ruled_out.contains(level));
            whole.anomalies.extend(anomalies);
            whole.ruled_out.extend(ruled_out);
        }
        Ok(whole)
    }
}

impl Checker for Rules {
    fn property(&self) -> &str {
        "consistency"
    }

    fn check(&self, history: &History) -> Verdict {
        let judgement = self.judge("the run", &Log::of(history));
        judgement.map_or_else(|error| Verdict::Unknown(error.to_string()), |it| it.verdict)
    }
}

/// Takes the key out of each value `[key value]`, and groups the operations by it.
pub(super) fn independent(log: &Log) -> Result<BTreeMap<Value, Vec<Entry>>, Unfit> {
    let mut keys: BTreeMap<Value, Vec<Entry>> = BTreeMap::new();
    for entry in &log.entries {
        let (input, output) =
            (log.at(entry.input), log.at(if entry.is_ok() { entry.output } else { 0 }));
        let pairs = [input, output].map(|value| value.tuple::<2>());
        if [input, output].iter().zip(&pairs).any(|(value, pair)| !value.is_nil() && pair.is_none())
        {
            return Err(Unfit::new(
                entry,
                "with independent keys, each value is a pair [key value]",
            ));
        }
        let [input, output] = pairs.map(|pair| pair.map_or(0, |[_, value]| value.offset));
        let key = match pairs {
            [Some([one, _]), Some([other, _])] if one.to_value() != other.to_value() => {
                return Err(Unfit::new(
                    entry,
                    "the completion has another key than the invocation",
                ));
            }
            [Some([key, _]), _] | [_, Some([key, _])] => key,
            _ if !entry.is_ok() && log.f(entry) == "read" => continue,
            _ => return Err(Unfit::new(entry, "the operation has no key")),
        };
        let mut entry = *entry;
        (entry.key, entry.input, entry.output) = (key.offset, input, output);
        keys.entry(key.to_value()).or_default().push(entry);
    }
    Ok(keys)
}

impl Case<'_> {
    /// Whether objects that are each legal are legal together.
    fn is_local(&self) -> bool {
        self.order == Order::Linearizable
    }

    fn judge(&self) -> Result<Judgement, Unfit> {
        let Case { rules, log, entries, initial, .. } = *self;
        let level = match rules.level {
            Some(Level::Isolation(level)) => level,
            _ => Isolation::default(),
        };
        let transactions =
            |checker: Transactions| checker.judge(log, entries, initial, rules.budget);
        let verdict = match rules.model {
            ModelName::ListAppend => return transactions(Transactions::list_append(level)),
            ModelName::RwRegister => return transactions(Transactions::rw_register(level)),
            ModelName::Register => self.register(false),
            ModelName::CasRegister => self.register(true),
            ModelName::MultiRegister => self.multi_register(),
            ModelName::Mutex => self.mutex(),
            ModelName::Kv => self.kv(),
            ModelName::Queue => self.queue(),
            ModelName::Bank => self.bank(),
            ModelName::Counter => self.counter(),
            ModelName::Set => self.set(),
            ModelName::SetFull => self.set_full(rules.level.is_some()),
            ModelName::LongFork => self.long_fork(),
            ModelName::UniqueIds => self.unique_ids(),
            ModelName::Comments => self.comments(),
        };
        verdict.map(Judgement::from)
    }
}
