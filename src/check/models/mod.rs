//! The built-in models by name, and the one way to judge a log with any of them.

mod bank;
mod fifo;
mod invariants;
mod keys;
mod kv;
mod logs;
mod names;
mod queue;
mod registers;
mod sets;
#[cfg(test)]
mod tests;
mod zones;

use std::borrow::Cow;
use std::collections::BTreeMap;

use self::keys::Tuples;
pub(super) use self::keys::independent;
pub use self::names::{Level, ModelName};
use super::judgement::Unfit;
use super::object::{Order, all};
use super::transactions::refuse_anomaly;
use super::{Budget, Checker, Isolation, Judgement, Transactions, Verdict};
use crate::Error;
use crate::history::{Entry, History, Log, Malformed, Value};
use crate::wording::counted;

const TUPLES: &str = "each value is a pair, so if those are [key value], pass --independent";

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
    /// For transactions, anomalies to forbid beside those of the level, by Elle's names.
    pub anomalies: Vec<String>,
    /// What registers, counters and `kv`'s strings start at. For `multi-register` it may be a map.
    pub initial: Value,
    /// Whether each value is a pair `[key value]`, and each key an object of its own.
    pub is_independent: bool,
    /// A bank's total. With none, that of the first read.
    pub total: Option<i64>,
    /// A total that is no whole number, such as `Value::parse("100.50")`. It replaces `total`.
    pub decimal_total: Option<Value>,
    /// A bank's accounts. With none, those of the first read and of the transfers.
    pub accounts: Vec<Value>,
    /// Whether a bank's accounts may be overdrawn.
    pub allows_negative_balances: bool,
    /// How many keys each `long-fork` read must cover. With none, any number.
    pub group_size: Option<usize>,
    /// For each search.
    pub budget: Budget,
}

/// The operations on one object, or all of them.
struct Subhistory<'a> {
    rules: &'a Rules,
    log: &'a Log,
    entries: &'a [Entry],
    initial: &'a Value,
    order: Order,
    /// Whether the log is a test's whole record, and not one simulated run of many.
    is_recorded: bool,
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
            anomalies: Vec::new(),
            initial: Value::Nil,
            is_independent: false,
            total: None,
            decimal_total: None,
            accounts: Vec::new(),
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
        let has_total = self.total.is_some() || self.decimal_total.is_some();
        let cause = match self.level {
            Some(_) if levels.is_empty() => "has no levels of consistency".to_owned(),
            Some(level) if !levels.contains(&level) => {
                let levels: Vec<_> = levels.iter().map(Level::to_string).collect();
                format!("has no level `{level}`, only {}", levels.join(", "))
            }
            _ if self.initial != Value::Nil && !takes_initial => {
                format!("cannot start at {}", self.initial)
            }
            _ if model != Bank
                && (has_total || self.allows_negative_balances || !self.accounts.is_empty()) =>
            {
                "has no total or balances; those are for bank".to_owned()
            }
            _ if self.decimal_total.as_ref().is_some_and(|it| bank::Money::of(it).is_none()) => {
                "needs a number below 10^20 for its total".to_owned()
            }
            _ if !self.anomalies.is_empty() && !matches!(model, ListAppend | RwRegister) => {
                "takes no list of anomalies; that is for transactions".to_owned()
            }
            _ if let Some(cause) = self.anomalies.iter().find_map(|it| refuse_anomaly(it)) => cause,
            _ if model != LongFork && self.group_size.is_some() => {
                "has no groups; those are for long-fork".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Error::Input(format!("the {model} model {cause}")))
    }

    /// Judges a log. A witness lists positions among its events.
    ///
    /// As in Jepsen, some models pass over functions that they do not know, which [`warnings`](Rules::warnings)
    /// tells of, and some give `unknown` if nothing succeeded.
    ///
    /// # Errors
    /// If the settings or an operation do not fit the model. The error calls the log `name`.
    pub fn judge(&self, name: &str, log: &Log) -> Result<Judgement, Error> {
        self.validate()?;
        let mut entries = Cow::Borrowed(&log.entries[..]);
        let foreign = self.foreign(log);
        if !foreign.is_empty() {
            entries.to_mut().retain(|entry| !foreign.contains_key(log.f(entry)));
        }
        self.demand_real_time(log).map_err(|cause| Malformed::at(0, cause).in_file(name))?;
        let mut judged = self.judge_entries(log, &entries, true);
        if !self.is_independent && self.model != ModelName::Kv {
            match (&mut judged, || keys::tuples(log, &entries)) {
                (Ok(Judgement { verdict: Verdict::Holds { .. }, .. }), _) => {}
                (Err(unfit), tuples) if tuples() != Tuples::No => {
                    unfit.cause += &format!(" ({TUPLES})")
                }
                (Ok(_), tuples) if tuples() == Tuples::Surely && self.model.is_one_object() => {
                    let cause = "the values look like pairs [key value] of independent keys, which --independent judges apart";
                    judged = Err(Unfit::new(&entries[0], cause));
                }
                (Ok(Judgement { verdict: Verdict::Violated(violation), .. }), tuples)
                    if tuples() == Tuples::Perhaps && self.model.is_one_object() =>
                {
                    violation.explanation += &format!("; {TUPLES}");
                }
                _ => {}
            }
        }
        let mut judgement = judged.map_err(|unfit| unfit.in_file(name, log))?;
        let is_elles = matches!(self.model, ModelName::ListAppend | ModelName::RwRegister);
        let is_jepsens = matches!(self.model, ModelName::Set | ModelName::SetFull);
        if judgement.verdict == (Verdict::Holds { examined: 0 }) && (is_elles || is_jepsens) {
            judgement.verdict =
                Verdict::Unknown("nothing succeeded that the model could examine".to_owned());
        }
        Ok(judgement)
    }

    /// What [`judge`](Rules::judge) passes over in a log, in words.
    pub fn warnings(&self, log: &Log) -> Vec<String> {
        let warning = |(f, (count, line)): (&str, (usize, u32))| {
            format!(
                "the {} model has no `{f}`, so it skipped {}, from line {line}; --rename or --skip settles that",
                self.model,
                counted(count, "operation")
            )
        };
        self.foreign(log).into_iter().map(warning).collect()
    }

    /// Each function to pass over, with its count and first line. If they are all, the model is the wrong one.
    fn foreign<'a>(&self, log: &'a Log) -> BTreeMap<&'a str, (usize, u32)> {
        let (known, mut foreign) = (self.model.functions(), BTreeMap::new());
        if log.entries.iter().any(|entry| known.contains(&log.f(entry))) {
            for entry in
                log.entries.iter().filter(|it| !known.contains(&log.f(it)) && !log.f(it).is_empty())
            {
                foreign.entry(log.f(entry)).or_insert((0, entry.lines[0])).0 += 1;
            }
        }
        foreign
    }

    fn demand_real_time(&self, log: &Log) -> Result<(), String> {
        let (needs, instead) = match (self.model, self.level) {
            _ if !log.lacks_invocations() => return Ok(()),
            (ModelName::Counter | ModelName::SetFull | ModelName::Comments, _) => {
                (format!("the {} model", self.model), "")
            }
            (_, Some(Level::Linearizable)) => {
                ("linearizable".to_owned(), "; try --consistency sequential")
            }
            (_, Some(Level::Isolation(level))) if level.keeps_real_time() => {
                (level.to_string(), "; try --consistency serializable, or another level without it")
            }
            _ => return Ok(()),
        };
        Err(format!(
            "there are completions with no invocations, and {needs} needs the real time that those give{instead}"
        ))
    }

    fn judge_entries(
        &self,
        log: &Log,
        entries: &[Entry],
        is_recorded: bool,
    ) -> Result<Judgement, Unfit> {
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
        let whole = Subhistory { rules: self, log, entries, initial, order, is_recorded };
        let fields = if self.model.is_one_object() { keys::by_field(log, entries)? } else { None };
        if self.is_independent {
            let mut objects = Vec::new();
            for entries in fields.unwrap_or_else(|| vec![entries.to_vec()]) {
                objects.extend(independent(log, &entries)?.into_values());
            }
            return whole.judge_each(&objects);
        }
        match fields {
            None => whole.judge(),
            Some(objects) if whole.is_local() || objects.len() == 1 => whole.judge_each(&objects),
            Some(objects) => whole.judge_jointly(&objects),
        }
    }
}

impl Checker for Rules {
    fn property(&self) -> &str {
        "consistency"
    }

    fn check(&self, history: &History) -> Verdict {
        let log = Log::of(history);
        let judge = || {
            self.judge_entries(&log, &log.entries, false).map_err(|it| it.in_file("the run", &log))
        };
        let judgement = self.validate().and_then(|()| judge());
        judgement.map_or_else(|error| Verdict::Unknown(error.to_string()), |it| it.verdict)
    }
}

impl Subhistory<'_> {
    /// Whether objects that are each legal are legal together.
    fn is_local(&self) -> bool {
        self.order == Order::Linearizable
    }

    fn judge_each(&self, objects: &[Vec<Entry>]) -> Result<Judgement, Unfit> {
        let mut whole = Judgement::from(Verdict::Holds { examined: 0 });
        for entries in objects {
            whole.add(Subhistory { entries, ..*self }.judge()?, |one, other| all([one, other]));
        }
        Ok(whole)
    }

    /// Objects that are each sequential need not be so together, unless they are linearizable.
    fn judge_jointly(&self, objects: &[Vec<Entry>]) -> Result<Judgement, Unfit> {
        let linearizable =
            Subhistory { order: Order::Linearizable, ..*self }.judge_each(objects)?;
        if matches!(linearizable.verdict, Verdict::Holds { .. }) {
            return Ok(linearizable);
        }
        let apart = self.judge_each(objects)?;
        Ok(match self.rules.model {
            _ if matches!(apart.verdict, Verdict::Violated(_)) => apart,
            ModelName::Queue => {
                Verdict::Unknown("no search judges the order of several queues together".to_owned())
                    .into()
            }
            _ => self.cells_jointly(objects)?.into(),
        })
    }

    fn judge(&self) -> Result<Judgement, Unfit> {
        let Subhistory { rules, log, entries, initial, .. } = *self;
        let level = match rules.level {
            Some(Level::Isolation(level)) => level,
            _ => Isolation::default(),
        };
        let transactions = |checker: Transactions| {
            checker.judge(log, entries, (initial, &rules.anomalies), rules.budget)
        };
        let verdict = match rules.model {
            ModelName::ListAppend => return transactions(Transactions::list_append(level)),
            ModelName::RwRegister => return transactions(Transactions::rw_register(level)),
            ModelName::Register | ModelName::CasRegister | ModelName::Mutex => self.cell(),
            ModelName::MultiRegister => self.multi_register(),
            ModelName::Kv => self.kv(),
            ModelName::Queue => self.queue(),
            ModelName::Bank => self.bank(),
            ModelName::Counter => self.counter(),
            ModelName::Set => self.set(),
            ModelName::SetFull => self.set_full(rules.level.is_some()),
            ModelName::LongFork => self.long_fork(),
            ModelName::UniqueIds => self.unique_ids(),
            ModelName::Comments => self.comments(),
            ModelName::TotalQueue => self.total_queue(),
            ModelName::Kafka => self.kafka(),
            ModelName::Sequential => self.subkeys(),
        };
        verdict.map(Judgement::from)
    }
}
