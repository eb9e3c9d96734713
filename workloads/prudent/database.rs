//! `commit-db`: a closed system, in which each transaction that ends is replaced by a fresh one.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use misrule::check::{Atomicity, DeadlockFreedom, Isolation, Transactions};
use misrule::{Cluster, Crashes, Measure, Node, NodeId, Workload};
use serde::{Deserialize, Serialize};

use super::model::{Links, Size};
use super::site::{self, BALANCE, Config, LOCKS_FREED, Load, Site};
use super::wire::{Message, Record, SITES_MAX, Step, Txn, txn_at};
use super::work::Purpose;
use super::{Protocol, Variant};
use crate::commit::unused::Unused;
use crate::{ms, require};

/// Of the transactions under way at once, times the seconds of the run. The history grows with this.
const VOLUME_MAX: u128 = 5_000_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Database {
    protocol: Protocol,
    /// With one, every transaction is local.
    sites: usize,
    /// The multiprogramming level: 0.4 of it are local transactions at each site, and 0.6 are global
    /// ones in the whole system.
    mpl: usize,
    locks: Contention,
    model: Model,
    pub items: u32,
    pub steps: Size,
    /// At each site. With none, there is no limit.
    pub disks: Option<usize>,
    pub cpus: Option<usize>,
    /// How many times as long requests, decisions and questions take as replies.
    broadcast_cost: u32,
    /// With none, 1 s and 15 ms for each level of multiprogramming.
    timeout: Option<Duration>,
    /// How long a participant that has voted yes waits for the decision. With none, `timeout`.
    participant_timeout: Option<Duration>,
    warm_up: Duration,
    duration: Duration,
    #[serde(flatten)]
    variant: Variant,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Contention {
    /// Strict two-phase locking.
    Real,
    /// The source's odds of a conflict and of a deadlock.
    Formula,
}

/// Which of the thesis's two accounts of the protocols to follow.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Model {
    Text,
    /// The program that made its graphs.
    Listing,
}

impl Default for Database {
    fn default() -> Database {
        Database {
            protocol: Protocol::P2pc,
            sites: 6,
            mpl: 20,
            locks: Contention::Real,
            model: Model::Text,
            items: 4096,
            steps: Size::Var2,
            disks: Some(15),
            cpus: Some(7),
            broadcast_cost: 1,
            timeout: None,
            participant_timeout: None,
            warm_up: ms(5_000),
            duration: ms(10_000),
            variant: Variant::default(),
        }
    }
}

impl Workload for Database {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        require((1..=SITES_MAX).contains(&self.sites), "`sites` must be from 1 to 99")?;
        require((1..=10_000).contains(&self.mpl), "`mpl` must be from 1 to 10000")?;
        require(
            (12..=1_000_000).contains(&self.items),
            "`items` must be from 12, the longest transaction, to 1000000",
        )?;
        require(
            self.disks != Some(0) && self.cpus != Some(0),
            "`disks` and `cpus` must be at least 1, or `none` for no limit",
        )?;
        require(
            (1..=100).contains(&self.broadcast_cost),
            "`broadcast-cost` must be from 1 to 100",
        )?;
        require(
            (ms(10)..=ms(3_600_000)).contains(&self.timeout()),
            "`timeout` must be from 10ms to an hour",
        )?;
        require(
            (ms(10)..=ms(3_600_000)).contains(&self.participant_timeout()),
            "`participant-timeout` must be from 10ms to an hour",
        )?;
        require(
            !(self.follows_listing() && self.has_data()),
            "`model=listing` needs `locks=formula`, since the listing has no lock table",
        )?;
        require(!self.duration.is_zero(), "`duration` must be above zero")?;
        require(
            self.has_data() || !self.variant.demand_isolation,
            "`demand-isolation` needs `locks=real`",
        )?;
        require(
            self.volume() <= VOLUME_MAX,
            &format!(
                "`sites` × `mpl` × the seconds of the run is {}, more than the limit of {VOLUME_MAX}",
                self.volume()
            ),
        )?;
        self.variant.validate(self.protocol)?;
        self.refuse_unused()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let load = Load::Database(self.clone(), RefCell::new(Links::new(self.broadcast_cost)));
        let (protocol, variant, timeout) = (self.protocol, self.variant, self.timeout());
        let (participant_timeout, logs) = (self.participant_timeout(), RefCell::default());
        let config =
            Rc::new(Config { protocol, variant, timeout, participant_timeout, load, logs });
        if self.sites > 1 {
            cluster
                .check(Atomicity)
                .measure("throughput", Measure::rate("commits"))
                .measure("aborts", Measure::rate("aborts"))
                .measure("messages-per-commit", Measure::ratio("messages", "commits"))
                .measure("global-response", Measure::mean("global-response"))
                .measure("site-compensations", Measure::rate("compensations").per(self.sites));
        }
        if self.sites > 1 || config.checks_isolation() {
            cluster.check(DeadlockFreedom);
        }
        if config.checks_isolation() {
            cluster.check(Transactions::list_append(Isolation::Serializable));
        }
        if self.has_data() {
            cluster.eventually(BALANCE);
        }
        cluster.role("site", self.sites, move |node| site::run(node, Rc::clone(&config)));
        cluster
            .eventually(LOCKS_FREED)
            .measure("site-throughput", Measure::rate("site-commits").per(self.sites))
            .measure("local-response", Measure::mean("local-response"))
            .measure("conflicts-per-commit", Measure::ratio("conflicts", "site-commits"))
            .crashes(Crashes::Step)
            .latency(Duration::ZERO..Duration::ZERO)
            .disk_latency(Duration::ZERO..Duration::ZERO)
            .warm_up(self.warm_up)
            .window(self.warm_up + self.duration)
            // Enough for one disk to work off every transaction that is under way.
            .settle(timeout.max(participant_timeout) * 30 + ms(1_000) * self.mpl as u32)
            .linger(timeout * 2)
            .event_limit(10_000_000 + 1_000 * self.volume() as u64);
    }

    fn smaller(&self) -> Vec<Database> {
        vec![Database { mpl: self.mpl / 2, ..self.clone() }]
    }
}

impl Database {
    pub fn has_data(&self) -> bool {
        self.locks == Contention::Real
    }

    fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(ms(1_000 + 15 * self.mpl as u64))
    }

    fn participant_timeout(&self) -> Duration {
        self.participant_timeout.unwrap_or(self.timeout())
    }

    pub fn follows_listing(&self) -> bool {
        self.model == Model::Listing
    }

    fn refuse_unused(&self) -> Result<(), String> {
        let unused = Unused::among(self, &Database::default());
        let of_the_text = ["broadcast-cost", "one-shot", "await-work", "bug"];
        let of_commits = ["protocol", "model", "timeout", "participant-timeout"];
        unused.refuse(self.follows_listing(), &of_the_text, "with `model=listing`")?;
        let alone = "at one site, where every transaction is local";
        unused.refuse(self.sites == 1, &[of_commits, of_the_text].concat(), alone)
    }

    fn volume(&self) -> u128 {
        (self.sites * self.mpl) as u128 * (self.warm_up.as_millis() + self.duration.as_millis())
            / 1_000
    }

    /// Each site coordinates an equal share of the global transactions.
    pub fn start(&self, site: &mut Site) {
        site.records.push(Record::Boot);
        let locals = if self.sites == 1 { self.mpl } else { self.mpl * 2 / 5 };
        let globals = (self.mpl - locals + self.sites - 1 - site.node.position()) / self.sites;
        for _ in 0..locals {
            self.start_local(site);
        }
        for _ in site.coordinations.len()..globals {
            self.start_global(site);
        }
    }

    pub fn start_local(&self, site: &mut Site) {
        let Some(txn) = next_txn(site) else { return };
        let mut steps = self.draw_steps(&site.node, site.node.id(), self.steps.least(), Size::MOST);
        balance(steps.iter_mut());
        site.start_job(txn, Purpose::Local, steps);
    }

    pub fn start_global(&self, site: &mut Site) {
        let Some(txn) = next_txn(site) else { return };
        let node = &site.node;
        let (mut sites, mut others) = (vec![node.id()], node.peers().collect::<Vec<_>>());
        for _ in 0..=node.choose("spread", others.len().min(5) as u64) {
            sites.push(others.swap_remove(node.choose("site", others.len() as u64) as usize));
        }
        let mut parts: Vec<_> =
            sites.into_iter().map(|it| (it, self.draw_steps(node, it, 2, 8))).collect();
        balance(parts.iter_mut().flat_map(|(_, steps)| steps));
        match self.model {
            Model::Text => site.start_global(txn, parts),
            Model::Listing => site.start_listed_global(txn, parts),
        }
    }

    /// On distinct items of one site. Half of them are writes.
    fn draw_steps(&self, node: &Node<Message>, site: NodeId, least: u64, most: u64) -> Vec<Step> {
        let count = (least + node.choose("steps", most - least + 1)) as usize;
        if !self.has_data() {
            return vec![Step { item: 0, delta: None }; count];
        }
        let mut steps: Vec<Step> = Vec::with_capacity(count);
        while steps.len() < count {
            let item =
                site.index() as u32 * self.items + node.choose("item", self.items.into()) as u32;
            if steps.iter().all(|step| step.item != item) {
                let delta = node.choose("delta", 200) as i32 - 99;
                steps.push(Step { item, delta: (delta > 0).then_some(delta) });
            }
        }
        steps
    }
}

fn next_txn(site: &mut Site) -> Option<Txn> {
    site.serial += 1;
    (!site.node.is_healed()).then(|| txn_at(site.node.id(), site.serial))
}

/// Makes the first write pay for the others.
fn balance<'a>(steps: impl Iterator<Item = &'a mut Step>) {
    let mut deltas = steps.filter_map(|step| step.delta.as_mut());
    if let Some(first) = deltas.next() {
        *first = -deltas.map(|delta| *delta).sum::<i32>();
    }
}
