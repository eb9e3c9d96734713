//! Isolation of transactions, after Kingsbury and Alvaro's "Elle".
//!
//! Reads show which writes came before which. That gives a graph of dependencies, and each level forbids
//! some of its cycles. Where reads leave the order of writes open, a search settles it.

mod cycles;
mod graph;
mod infer;
mod isolation;
mod observe;
#[cfg(test)]
mod tests;
mod versions;

use clap::ValueEnum;
pub use isolation::Isolation;

use self::cycles::{Cycle, cycles};
use self::graph::{Edge, Graph, Kind};
use self::isolation::{Demand, Strength, Timing};
use self::versions::Register;
use super::judgement::{Spent, Unfit, violated};
use super::{Budget, Checker, Dependency, DependencyKind, Evidence, Judgement, Verdict};
use crate::history::{Entry, History, Id, Ids, Log, NIL, Value};

/// Checks `consistency` for transactions, at one level of [`Isolation`].
///
/// A client [invokes](crate::Node::invoke) `txn` with a list of steps `(f, key, value)`, and completes it
/// with the same list, its reads filled in. A value may be written to a key only once, unless the earlier
/// attempts failed. It examines transactions that committed.
///
/// ```
/// use misrule::check::{Isolation, Transactions};
/// use misrule::history::Value;
///
/// let checker = Transactions::list_append(Isolation::Serializable);
/// let input: Vec<Value> = vec![("append", 1, 7).into(), ("r", 2, ()).into()];
/// let output: Vec<Value> = vec![("append", 1, 7).into(), ("r", 2, vec![3, 4]).into()];
/// // cluster.check(checker), and in a client: node.invoke("txn", input).ok(output)
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Transactions {
    datatype: Datatype,
    level: Isolation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Datatype {
    List,
    Register,
}

impl Datatype {
    fn is_write(self, f: &str) -> Option<bool> {
        match (self, f) {
            (_, "r" | "read") => Some(false),
            (Datatype::List, "append") | (Datatype::Register, "w" | "write") => Some(true),
            _ if f.bytes().any(|b| b.is_ascii_uppercase()) => {
                self.is_write(&f.to_ascii_lowercase())
            }
            _ => None,
        }
    }

    fn shape(self) -> &'static str {
        match self {
            Datatype::List => {
                "a list-append transaction is a list of [:append k v] and [:r k list]"
            }
            Datatype::Register => "an rw-register transaction is a list of [:w k v] and [:r k v]",
        }
    }
}

impl Transactions {
    /// Each key is a list, at first empty. The steps are `("append", key, value)` and `("r", key, list)`.
    pub fn list_append(level: Isolation) -> Transactions {
        Transactions { datatype: Datatype::List, level }
    }

    /// Each key is a register, at first `nil`. The steps are `("w", key, value)` and `("r", key, value)`.
    pub fn rw_register(level: Isolation) -> Transactions {
        Transactions { datatype: Datatype::Register, level }
    }

    pub(super) fn judge(
        self,
        log: &Log,
        entries: &[Entry],
        initial: &Value,
        budget: Budget,
    ) -> Result<Judgement, Unfit> {
        let mut ids = log.ids();
        let mut analysis = Analysis {
            log,
            entries,
            datatype: self.datatype,
            initial: ids.of_value(initial),
            ids,
            is_committed: entries.iter().map(Entry::is_ok).collect(),
            graph: Graph { nodes: entries.len() as u32, edges: Vec::new() },
            anomalies: Vec::new(),
        };
        let open = analysis.infer(self.level)?;
        for cycle in cycles(&analysis.graph) {
            analysis.report_cycle(&cycle, cycle.demand(), "");
        }
        let is_forbidden = |anomaly: &&Anomaly| self.level.forbids(anomaly.demand);
        let search = match analysis.anomalies.iter().find(is_forbidden) {
            None if !open.is_empty() => analysis.order_writes(&open, self.level, budget),
            _ => Ok(()),
        };
        let found = &analysis.anomalies;
        let examined = entries.iter().filter(|entry| entry.is_ok()).count() as u64;
        let verdict = match (found.iter().find(is_forbidden), search) {
            (Some(anomaly), _) => anomaly.verdict.clone(),
            (None, Err(spent)) => budget.unknown(spent),
            (None, Ok(())) => Verdict::Holds { examined },
        };
        let mut anomalies = Vec::new();
        for anomaly in found.iter().filter(is_forbidden) {
            if !anomalies.contains(&anomaly.name) {
                anomalies.push(anomaly.name.clone());
            }
        }
        let mut ruled_out = Isolation::value_variants().to_vec();
        ruled_out.retain(|level| found.iter().any(|anomaly| level.forbids(anomaly.demand)));
        Ok(Judgement { verdict, anomalies, ruled_out })
    }
}

impl Checker for Transactions {
    fn property(&self) -> &str {
        "consistency"
    }

    fn check(&self, history: &History) -> Verdict {
        let log = Log::of(history);
        self.judge(&log, &log.entries, &Value::Nil, Budget::default())
            .map_or_else(|unfit| unfit.verdict(&log), |judgement| judgement.verdict)
    }
}

struct Anomaly {
    name: String,
    demand: Demand,
    verdict: Verdict,
}

struct Analysis<'a> {
    log: &'a Log,
    entries: &'a [Entry],
    datatype: Datatype,
    initial: Id,
    ids: Ids<'a>,
    is_committed: Vec<bool>,
    graph: Graph,
    /// The first of each sort.
    anomalies: Vec<Anomaly>,
}

impl Analysis<'_> {
    /// Builds the graph, and gives the writes whose order is open and matters at this level.
    fn infer(&mut self, level: Isolation) -> Result<Vec<Register>, Unfit> {
        let keys = self.observe()?;
        keys.iter().for_each(|key| self.trace_reads(key));
        let mut open = Vec::new();
        for key in keys {
            let register = match self.datatype {
                Datatype::List => self.infer_list(&key),
                Datatype::Register => self.infer_register(&key),
            };
            let matters = match level.demand().0 {
                Strength::Uncommitted | Strength::Committed => false,
                Strength::Snapshot => true,
                Strength::Serial => register.versions.iter().any(|v| !v.readers.is_empty()),
            };
            if matters && register.versions.len() > 1 {
                open.push(register);
            }
        }
        self.infer_timing();
        Ok(open)
    }

    fn order_writes(
        &mut self,
        open: &[Register],
        level: Isolation,
        budget: Budget,
    ) -> Result<(), Spent> {
        // An order that meets a stronger level meets this one, and is often far quicker to find.
        let quick = Budget { steps: budget.steps / 10, ..budget };
        for stronger in [Isolation::StrictSerializable, Isolation::StrongSnapshotIsolation] {
            if stronger != level
                && stronger.forbids(level.demand())
                && !self.anomalies.iter().any(|anomaly| stronger.forbids(anomaly.demand))
                && versions::refute(&self.graph, self.entries, open, stronger.demand(), quick)
                    == Ok(None)
            {
                return Ok(());
            }
        }
        let Some(pairs) =
            versions::refute(&self.graph, self.entries, open, level.demand(), budget)?
        else {
            return Ok(());
        };
        // Every order of these pairs makes a cycle, so show the likeliest.
        let mut keys = Vec::new();
        for (register, first, second) in pairs {
            let end = |version: usize| {
                let entry = &self.entries[open[register].versions[version].writer as usize];
                if entry.is_ok() { entry.completed } else { entry.invoked }
            };
            let (first, second) =
                if end(first) < end(second) { (first, second) } else { (second, first) };
            self.graph.edges.extend(versions::edges(open, (register, first, second)));
            keys.push(self.ids.show(open[register].key));
        }
        keys.dedup();
        let keys = match &keys[..] {
            [key] => format!("key {key}"),
            _ if keys.len() <= 5 => format!("keys {}", keys.join(", ")),
            _ => format!("{} keys", keys.len()),
        };
        let preface = format!(
            "every order of the writes to {keys} makes a cycle; in the order that they ended, "
        );
        let cycle = cycles(&self.graph).into_iter().find(|cycle| level.forbids(cycle.demand()));
        let cycle = cycle.expect("pairs that fail in every order fail in this one");
        self.report_cycle(&cycle, level.demand(), &preface);
        Ok(())
    }

    /// Notes an anomaly, unless one like it is known. The text calls the transactions T1, T2 and so on.
    fn report(
        &mut self,
        name: &str,
        strength: Strength,
        txns: &[u32],
        text: impl FnOnce(&Self) -> String,
    ) {
        let demand = (strength, Timing::None);
        if !self.anomalies.iter().any(|known| known.name == name && known.demand == demand) {
            let mut txns = txns.to_vec();
            txns.dedup();
            let verdict = self.verdict(name, text(self), &txns);
            self.anomalies.push(Anomaly { name: name.to_owned(), demand, verdict });
        }
    }

    fn verdict(&self, name: &str, text: String, txns: &[u32]) -> Verdict {
        let entries = || txns.iter().map(|&txn| &self.entries[txn as usize]);
        let legend =
            (1..).zip(entries()).map(|(n, entry)| format!("T{n} is {}", self.log.phrase(entry)));
        let legend: Vec<_> = legend.collect();
        violated(name, format!("{name}: {text}. {}", legend.join("; ")), entries())
    }

    fn report_cycle(&mut self, cycle: &Cycle, demand: Demand, preface: &str) {
        let count = cycle.edges.len();
        let dependency = |(n, edge)| self.dependency(edge, n + 1, (n + 1) % count + 1);
        let dependencies: Vec<_> = cycle.edges.iter().enumerate().map(dependency).collect();
        let reasons: Vec<_> = dependencies.iter().map(|edge| &*edge.explanation).collect();
        let text = format!("{preface}{}, so each must come before the next", reasons.join("; "));
        let txns: Vec<_> = cycle.edges.iter().map(|edge| edge.from).collect();
        let name = cycle.name();
        let verdict = self.verdict(&name, text, &txns).with_evidence(Evidence::Cycle(dependencies));
        self.anomalies.push(Anomaly { name, demand, verdict });
    }

    fn dependency(&self, edge: &Edge, a: usize, b: usize) -> Dependency {
        let [key, old, new] =
            [edge.key, edge.values[0], edge.values[1]].map(|id| self.ids.show(id));
        let (write, seen) = match self.datatype {
            Datatype::Register => ("write", format!("as {old}")),
            Datatype::List if edge.values[0] == NIL => ("append", "as empty".to_owned()),
            Datatype::List => ("append", format!("up to {old}")),
        };
        let (kind, explanation) = match edge.kind {
            Kind::Ww => (
                DependencyKind::WriteWrite,
                format!("T{a}'s {write} of {old} to key {key} came before T{b}'s {write} of {new}"),
            ),
            Kind::Wr => (
                DependencyKind::WriteRead,
                format!("T{a}'s {write} of {old} to key {key} was read by T{b}"),
            ),
            Kind::Rw => (
                DependencyKind::ReadWrite,
                format!("T{a} read key {key} {seen}, missing T{b}'s {write} of {new}"),
            ),
            Kind::Process => (DependencyKind::Process, format!("one process ran T{a} before T{b}")),
            Kind::Realtime | Kind::Onward => {
                (DependencyKind::Realtime, format!("T{a} ended before T{b} began"))
            }
        };
        let [from, to] =
            [edge.from, edge.to].map(|txn| self.entries[txn as usize].invoked as usize);
        Dependency { from, to, kind, explanation }
    }
}
