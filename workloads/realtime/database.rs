//! Hill's real-time database: the first site updates a replicated value each period, and a reader at
//! every site looks at its copy at each deadline. Hill never built it, so the details are ours.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use misrule::check::{Consistency, Deadline, DeadlockFreedom};
use misrule::history::Decision;
use misrule::{Cluster, Crashes, Invocation, Node, Time, Workload};
use serde::{Deserialize, Serialize};

use super::protocol::{Choice, Protocol};
use crate::commit::site::{Duty, Setting, Site};
use crate::commit::three_phase::with_deadline;
use crate::commit::wire::Tagged;
use crate::{ms, require};

#[derive(Clone, Serialize, Deserialize)]
pub struct Database {
    /// A `deadline` of zero stands for the protocol's own default.
    #[serde(flatten)]
    setting: Setting,
    #[serde(flatten)]
    choice: Choice,
    period: Duration,
    updates: u32,
}

impl Default for Database {
    fn default() -> Database {
        Database {
            setting: Setting { deadline: Duration::ZERO, ..Setting::new(2, Crashes::Step) },
            choice: Choice::of(Protocol::E2pcMulti),
            period: ms(500),
            updates: 3,
        }
    }
}

impl Database {
    fn setting(&self) -> Setting {
        if self.choice.protocol == Protocol::ThreePhase || !self.setting.deadline.is_zero() {
            return with_deadline(&self.setting);
        }
        Setting { deadline: ms(50), ..self.setting.clone() }
    }
}

impl Workload for Database {
    type Message = Tagged;

    fn validate(&self) -> Result<(), String> {
        require((1..=1000).contains(&self.updates), "`updates` must be from 1 to 1000")?;
        let (deadline, period) = (self.setting().deadline, self.period);
        self.choice.validate(&self.setting())?;
        require(
            deadline < period,
            &format!("infeasible timing: D < period needs {deadline:?} < {period:?}"),
        )
    }

    fn build(&self, cluster: &mut Cluster<Tagged>) {
        let (database, setting) = (self.clone(), Rc::new(self.setting()));
        self.choice.install(cluster);
        setting
            .configure(cluster)
            .window(self.period.saturating_mul(self.updates))
            .check(Deadline::stated())
            .check(Consistency::register())
            .check(DeadlockFreedom)
            .role("db", setting.participants.saturating_add(1), move |node| {
                serve(node, database.clone(), Rc::clone(&setting))
            });
    }
}

/// A site's copy. Its value is the number of the last update.
#[derive(Default)]
struct Replica {
    value: Option<u64>,
    /// The updates that lock it.
    undecided: BTreeSet<u64>,
    readers: Vec<Invocation>,
    writes: Vec<(u64, Invocation)>,
}

impl Replica {
    fn serve_readers(&mut self) {
        if self.undecided.is_empty() {
            for reader in self.readers.drain(..) {
                reader.ok(self.value);
            }
        }
    }
}

impl Duty for RefCell<Replica> {
    fn is_able(&self) -> bool {
        self.borrow().undecided.len() <= 1
    }

    fn act(&self, txn: u64, decision: Decision) {
        let copy = &mut *self.borrow_mut();
        copy.undecided.remove(&txn);
        copy.value = copy.value.max((decision == Decision::Commit).then_some(txn));
        for (_, write) in copy.writes.extract_if(.., |(update, _)| *update == txn) {
            if decision == Decision::Commit { write.ok(()) } else { write.fail() }
        }
        copy.serve_readers();
    }
}

async fn serve(node: Node<Tagged>, database: Database, setting: Rc<Setting>) {
    let (copy, booted) = (Rc::new(RefCell::<Replica>::default()), node.true_time());
    for update in 0..database.updates {
        // Prices arrive and readers look in true time, whatever the site's clock says.
        let (start, txn) =
            (Time::ZERO + database.period.saturating_mul(update), u64::from(update) + 1);
        node.elapse(start.since(node.true_time())).await;
        let is_recovering = node.has_restarted() && start <= booted;
        let duty = Some(Rc::clone(&copy) as Rc<dyn Duty>);
        let site =
            Site { node: node.clone(), setting: Rc::clone(&setting), txn, is_recovering, duty };
        copy.borrow_mut().undecided.insert(txn);
        if site.is_coordinator() && !is_recovering {
            copy.borrow_mut().writes.push((txn, node.invoke("write", txn)));
        }
        node.spawn(database.choice.run(site.begun(start)));
        let deadline = start + setting.deadline;
        if deadline > booted {
            node.elapse(deadline.since(node.true_time())).await;
            let copy = &mut *copy.borrow_mut();
            copy.readers.push(node.invoke("read", ()));
            copy.serve_readers();
        }
    }
}
