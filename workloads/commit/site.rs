//! What the commit protocols share: their parameters, their log, and a site's common steps.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use misrule::check::{Atomicity, Deadline, DeadlockFreedom};
use misrule::history::{Decision, Due, Vote};
use misrule::{Cluster, Crashes, Data, Group, Node, NodeId, Result, Time};
use serde::{Deserialize, Serialize};

use crate::{ms, require, us};

/// Each run has one transaction.
const TXN: u64 = 1;
const DECISION: &str = "the decision";

#[derive(Clone, Serialize, Deserialize)]
pub struct Setting {
    pub participants: usize,
    /// The coordinator's first. Sites left out vote yes.
    pub votes: Vec<Stance>,
    pub crashes: Crashes,
    /// Every timer, T.
    pub timeout: Duration,
    /// D, in true time from the start.
    pub deadline: Duration,
    pub latency: Range<Duration>,
    /// The longest that a site takes to work out its vote.
    pub check_time: Duration,
    /// The latest that a site starts.
    pub start_offset: Duration,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stance {
    Yes,
    No,
    /// The seed chooses.
    Any,
}

impl Setting {
    pub fn new(participants: usize, crashes: Crashes) -> Setting {
        Setting {
            participants,
            votes: Vec::new(),
            crashes,
            timeout: ms(12),
            deadline: ms(50),
            latency: us(100)..ms(1),
            check_time: ms(2),
            start_offset: ms(2),
        }
    }

    pub fn validate(&self) -> Result<(), String> {
        require(self.participants >= 1, "`participants` must be at least 1")?;
        require(
            self.votes.len().saturating_sub(1) <= self.participants,
            "there are more `votes` than sites",
        )?;
        require(!self.timeout.is_zero(), "`timeout` must be above zero")
    }

    /// Adds the coordinator, the participants and the checkers.
    pub fn build<M: Data, C, P>(
        &self,
        cluster: &mut Cluster<M>,
        coordinator: impl Fn(Site<M>) -> C + 'static,
        participant: impl Fn(Site<M>) -> P + 'static,
    ) where
        C: Future<Output = Result> + 'static,
        P: Future<Output = Result> + 'static,
    {
        let setting = Rc::new(self.clone());
        let shared = Rc::clone(&setting);
        cluster.role("coordinator", 1, move |node| coordinator(Site::boot(node, &shared)));
        cluster.role("participant", self.participants, move |node| {
            participant(Site::boot(node, &setting))
        });
        cluster
            .crashes(self.crashes)
            .latency(self.latency.clone())
            .disk_latency(us(100)..us(500))
            .window(ms(50))
            .settle(self.deadline.max(self.timeout.saturating_mul(4)).saturating_mul(10))
            .check(Atomicity)
            .check(Deadline::stated())
            .check(DeadlockFreedom);
    }
}

/// A state, as forced to the log.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    /// The coordinator has asked for votes.
    Ready,
    Prepared,
    /// Three-phase commit's state between prepared and committed.
    Buffered,
    Commit,
    Abort,
}

impl Record {
    pub fn decision(self) -> Option<Decision> {
        match self {
            Record::Commit => Some(Decision::Commit),
            Record::Abort => Some(Decision::Abort),
            _ => None,
        }
    }
}

pub struct Site<M> {
    pub node: Node<M>,
    pub setting: Rc<Setting>,
}

impl<M: Data> Site<M> {
    /// Every site must decide, and one that stays up must do so by the deadline.
    fn boot(node: Node<M>, setting: &Rc<Setting>) -> Site<M> {
        if node.has_restarted() {
            node.begin(DECISION);
        } else {
            node.begin_by(DECISION, Due::True(Time::ZERO + setting.deadline));
        }
        Site { node, setting: Rc::clone(setting) }
    }

    pub fn coordinator(&self) -> NodeId {
        self.node.role("coordinator").at(0)
    }

    pub fn participants(&self) -> Group {
        self.node.role("participant")
    }

    pub fn others(&self) -> impl Iterator<Item = NodeId> + use<M> {
        let id = self.node.id();
        self.node.roster().all().iter().filter(move |&site| site != id)
    }

    pub fn last_record(&self) -> Result<Option<Record>> {
        Ok(self.node.disk().records()?.pop())
    }

    /// Waits out the site's start offset, and enters its initial state.
    pub async fn start(&self, state: &'static str) {
        if self.node.id() == self.coordinator() {
            self.node.enlist(TXN, self.node.roster().all());
        }
        self.node
            .sleep(self.node.choose_duration("start", Duration::ZERO..self.setting.start_offset))
            .await;
        self.node.enter(state);
    }

    /// Works out the site's vote, and records it.
    pub async fn check(&self) -> Vote {
        self.node
            .sleep(self.node.choose_duration("check", Duration::ZERO..self.setting.check_time))
            .await;
        let is_willing = match self.setting.votes.get(self.node.id().index()) {
            None | Some(Stance::Yes) => true,
            Some(Stance::No) => false,
            Some(Stance::Any) => self.node.chance("vote", 1, 2),
        };
        let vote = if is_willing { Vote::Yes } else { Vote::No };
        self.node.vote(TXN, vote);
        vote
    }

    pub async fn force(&self, record: Record, state: &'static str) -> Result {
        self.node.disk().append_synced(record).await?;
        self.node.enter(state);
        Ok(())
    }

    /// Forces the decision, unless the log already has it, and then acts on it.
    pub async fn decide(&self, decision: Decision) -> Result {
        let (record, state) = match (decision, self.node.id() == self.coordinator()) {
            (Decision::Commit, true) => (Record::Commit, "c1"),
            (Decision::Commit, false) => (Record::Commit, "c2"),
            (Decision::Abort, true) => (Record::Abort, "a1"),
            (Decision::Abort, false) => (Record::Abort, "a2"),
        };
        if self.last_record()? != Some(record) {
            self.node.disk().append_synced(record).await?;
        }
        self.node.decide(TXN, decision);
        self.node.finish(DECISION);
        self.node.enter(state);
        Ok(())
    }

    /// The first answer that `read` finds in a message, or `None` after one timeout.
    pub async fn expect<T>(&self, mut read: impl FnMut(NodeId, M) -> Option<T>) -> Option<T> {
        let answer = async {
            loop {
                let (from, message) = self.node.recv().await;
                if let Some(answer) = read(from, message) {
                    return answer;
                }
            }
        };
        self.node.timeout(self.setting.timeout, answer).await
    }

    /// Waits for every participant's vote, for one timeout at most, and gives those who voted yes.
    pub async fn collect(&self, vote_in: impl Fn(M) -> Option<Vote>) -> Vec<NodeId> {
        let (mut heard, mut willing) = (Vec::new(), Vec::new());
        self.expect(|from, message| {
            let vote = vote_in(message).filter(|_| !heard.contains(&from))?;
            heard.push(from);
            willing.extend((vote == Vote::Yes).then_some(from));
            (heard.len() == self.setting.participants).then_some(())
        })
        .await;
        willing
    }

    pub fn is_unanimous(&self, own: Vote, willing: &[NodeId]) -> bool {
        own == Vote::Yes && willing.len() == self.setting.participants
    }
}
