//! Three-phase commit, with a termination protocol that participants run in turn.
//!
//! Hill gives the termination rules. The turn-taking and the recovery of restarted sites are ours.

use std::collections::BTreeSet;
use std::time::Duration;

use misrule::history::{Decision, Vote};
use misrule::{Cluster, Crashes, NodeId, Result, Workload};
use serde::{Deserialize, Serialize};

use super::quorum::Quorum;
use super::site::{Record, Setting, Site};
use super::wire::Wire;
use crate::ms;

#[derive(Serialize, Deserialize)]
pub struct ThreePhase {
    /// A `deadline` of zero stands for 12 timeouts for each site.
    #[serde(flatten)]
    setting: Setting,
    termination: Termination,
}

/// When the participant that has taken over chooses to commit.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Termination {
    /// If any site that it reaches is buffered.
    Progressive,
    /// Only if all are.
    NonProgressive,
}

impl Default for ThreePhase {
    fn default() -> ThreePhase {
        let setting = Setting { deadline: Duration::ZERO, ..Setting::new(2, Crashes::Step) };
        ThreePhase { setting, termination: Termination::Progressive }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Start,
    Yes,
    No,
    /// Move to the buffer state.
    Precommit,
    /// Move back to prepared.
    Retreat,
    Ack,
    Commit,
    Abort,
    Poll,
    State(Record),
    Query,
    /// The sender has restarted, and knows no decision either.
    Recovering,
}

impl Workload for ThreePhase {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let termination = self.termination;
        let run = move |site| Machine { termination, ..Machine::new(site) }.run();
        with_deadline(&self.setting).build(cluster, run, run);
        // Long enough for faults to meet the termination protocol too.
        cluster.window(ms(100));
    }
}

/// Fills in a `deadline` of zero.
pub fn with_deadline(setting: &Setting) -> Setting {
    let turns = setting.timeout.saturating_mul(12 * (setting.participants.min(10_000) as u32 + 1));
    let deadline = if setting.deadline.is_zero() { turns } else { setting.deadline };
    Setting { deadline, ..setting.clone() }
}

pub struct Machine<W> {
    pub(super) site: Site<W>,
    pub(super) state: Option<Record>,
    termination: Termination,
    /// With one, it terminates by the quorum rules instead.
    pub(super) quorum: Option<Quorum>,
}

impl<W: Wire<Message>> Machine<W> {
    pub fn new(site: Site<W>) -> Self {
        Machine { site, state: None, termination: Termination::Progressive, quorum: None }
    }

    pub async fn run(mut self) -> Result {
        if self.site.is_recovering {
            self.recover().await?;
        } else if self.site.is_coordinator() {
            self.coordinate().await?;
        } else {
            self.participate().await?;
        }
        loop {
            let (from, message) = self.site.recv().await;
            self.react(from, message).await?;
        }
    }

    async fn coordinate(&mut self) -> Result {
        self.site.start("q1").await;
        let own = self.site.check().await;
        self.enter(Record::Ready, "w1").await?;
        let participants: BTreeSet<_> = self.site.participants().collect();
        let votes = self
            .ask(&participants, Message::Start, |it| matches!(it, Message::Yes | Message::No))
            .await?;
        let willing: Vec<_> =
            votes.iter().filter(|(_, vote)| *vote == Message::Yes).map(|(from, _)| *from).collect();
        if self.decision().is_some() || !self.site.is_unanimous(own, &willing) {
            return self.announce(Decision::Abort).await;
        }
        self.enter(Record::Buffered, "p1").await?;
        if self.quorum.is_some() {
            self.gather(&participants, Decision::Commit).await?;
            return self.await_decision().await;
        }
        self.ask(&participants, Message::Precommit, |it| it == Message::Ack).await?;
        self.announce(Decision::Commit).await
    }

    async fn participate(&mut self) -> Result {
        let (timeout, coordinator) = (self.site.setting.timeout, self.site.coordinator());
        self.site.start("q2").await;
        let is_started = self.listen(timeout, |_, message| message == Message::Start).await?;
        if !is_started || self.decision().is_some() || self.site.check().await == Vote::No {
            self.decide(Decision::Abort).await?;
            self.site.broadcast(is_started.then_some(coordinator), Message::No);
            return Ok(());
        }
        self.enter(Record::Prepared, "p2").await?;
        self.site.send(coordinator, Message::Yes);
        self.await_decision().await
    }

    async fn await_decision(&mut self) -> Result {
        // Taking over lasts two timeouts, so turns three apart never overlap.
        let turn = (3 * self.site.node.id().index() as u32).max(2) - 1;
        let patience = self.site.setting.timeout.saturating_mul(turn);
        let is_from_leader =
            |_, message| matches!(message, Message::Precommit | Message::Retreat | Message::Poll);
        while self.decision().is_none() {
            if !self.listen(patience, is_from_leader).await? {
                self.terminate().await?;
            }
        }
        Ok(())
    }

    async fn terminate(&mut self) -> Result {
        let others = self.site.others().collect();
        let states = self.ask(&others, Message::Poll, |it| matches!(it, Message::State(_))).await?;
        if self.quorum.is_some() {
            return self.terminate_by_quorum(&states).await;
        }
        let own = self.state == Some(Record::Buffered);
        let mut buffered =
            states.iter().map(|(_, state)| *state == Message::State(Record::Buffered)).chain([own]);
        let commits = match self.termination {
            Termination::Progressive => buffered.any(|is_buffered| is_buffered),
            Termination::NonProgressive => buffered.all(|is_buffered| is_buffered),
        };
        let (order, decision) = if commits {
            (Message::Precommit, Decision::Commit)
        } else {
            (Message::Retreat, Decision::Abort)
        };
        if self.decision().is_none() {
            self.obey(order).await?;
            let respondents = states.iter().map(|(from, _)| *from).collect();
            self.ask(&respondents, order, |it| it == Message::Ack).await?;
        }
        self.announce(decision).await
    }

    /// A site that may have missed anything takes no part, and only asks for the decision.
    async fn recover(&mut self) -> Result {
        let logged = self.site.last_record()?;
        if !matches!(logged, Some(Record::Prepared | Record::Buffered | Record::Retreated)) {
            return self.decide(logged.and_then(Record::decision).unwrap_or(Decision::Abort)).await;
        }
        self.state = logged;
        if self.quorum.is_some() {
            return self.await_decision().await;
        }
        let mut unheard: BTreeSet<_> = self.site.others().collect();
        while self.decision().is_none() {
            self.site.broadcast(self.site.others(), Message::Query);
            let is_last = |from, message| {
                message == Message::Recovering && unheard.remove(&from) && unheard.is_empty()
            };
            // If every site has crashed undecided, none has committed and none ever will.
            if self.listen(self.site.setting.timeout, is_last).await? {
                self.announce(Decision::Abort).await?;
            }
        }
        Ok(())
    }

    /// Sends a question, and gives the answers that come within one timeout.
    pub(super) async fn ask(
        &mut self,
        sites: &BTreeSet<NodeId>,
        question: Message,
        is_answer: impl Fn(Message) -> bool,
    ) -> Result<Vec<(NodeId, Message)>> {
        self.site.broadcast(sites.iter().copied(), question);
        let (mut unheard, mut answers) = (sites.clone(), Vec::new());
        let note = |from, message| {
            answers
                .extend((is_answer(message) && unheard.remove(&from)).then_some((from, message)));
            unheard.is_empty()
        };
        if !sites.is_empty() {
            self.listen(self.site.setting.timeout, note).await?;
        }
        Ok(answers)
    }

    /// Serves other sites until a message `is_awaited` or brings the decision. False on a timeout.
    pub(super) async fn listen(
        &mut self,
        limit: Duration,
        mut is_awaited: impl FnMut(NodeId, Message) -> bool,
    ) -> Result<bool> {
        let node = self.site.node.clone();
        let deadline = node.monotonic() + limit;
        while let Some((from, message)) = node.timeout_at(deadline, self.site.recv()).await {
            self.react(from, message).await?;
            if is_awaited(from, message) || self.decision().is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn react(&mut self, from: NodeId, message: Message) -> Result {
        if self.quorum.is_some() && self.answer_leader(from, message).await? {
            return Ok(());
        }
        let is_recovering = self.site.is_recovering && self.quorum.is_none();
        let reply = match (message, self.state) {
            (Message::Commit, _) => return self.decide(Decision::Commit).await,
            (Message::Abort, _) => return self.decide(Decision::Abort).await,
            (Message::Poll | Message::Query, Some(Record::Commit)) => Message::Commit,
            (Message::Poll | Message::Query, Some(Record::Abort)) => Message::Abort,
            (Message::Query, _) if is_recovering => Message::Recovering,
            _ if is_recovering => return Ok(()),
            (Message::Poll, Some(state @ (Record::Prepared | Record::Buffered))) => {
                Message::State(state)
            }
            (Message::Poll, _) => self.decide(Decision::Abort).await.map(|()| Message::Abort)?,
            (Message::Precommit | Message::Retreat, Some(Record::Prepared | Record::Buffered)) => {
                self.obey(message).await.map(|()| Message::Ack)?
            }
            _ => return Ok(()),
        };
        self.site.send(from, reply);
        Ok(())
    }

    async fn obey(&mut self, order: Message) -> Result {
        match order {
            Message::Precommit => self.enter(Record::Buffered, "b2").await,
            _ => self.enter(Record::Prepared, "p2").await,
        }
    }

    pub(super) async fn enter(&mut self, record: Record, name: &'static str) -> Result {
        if self.state.replace(record) != Some(record) {
            self.site.force(record, name).await?;
        }
        Ok(())
    }

    pub(super) fn decision(&self) -> Option<Decision> {
        self.state?.decision()
    }

    /// Decides, unless the site already has.
    async fn decide(&mut self, decision: Decision) -> Result {
        if self.decision().is_none() {
            self.state =
                Some(if decision == Decision::Commit { Record::Commit } else { Record::Abort });
            self.site.decide(decision).await?;
        }
        Ok(())
    }

    /// Decides, unless the site already has, and tells everyone what stands.
    pub(super) async fn announce(&mut self, decision: Decision) -> Result {
        self.decide(decision).await?;
        let message =
            if self.state == Some(Record::Commit) { Message::Commit } else { Message::Abort };
        self.site.broadcast(self.site.others(), message);
        Ok(())
    }
}
