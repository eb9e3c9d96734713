//! Two-phase commit. A prepared participant can only ask the coordinator, so it blocks without it.

use misrule::history::{Decision, Vote};
use misrule::{Cluster, Crashes, Result, Workload};
use serde::{Deserialize, Serialize};

use super::site::{Record, Setting, Site};

#[derive(Serialize, Deserialize)]
pub struct TwoPhase {
    #[serde(flatten)]
    setting: Setting,
    bug: Option<Bug>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Bug {
    /// A participant sends its yes before forcing it, in the order that Hill prints.
    VoteBeforeLog,
}

impl Default for TwoPhase {
    fn default() -> TwoPhase {
        TwoPhase { setting: Setting::new(2, Crashes::Fine), bug: None }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Message {
    Start,
    Yes,
    No,
    Commit,
    Abort,
    Query,
}

impl Message {
    fn of(decision: Decision) -> Message {
        if decision == Decision::Commit { Message::Commit } else { Message::Abort }
    }

    fn vote(self) -> Option<Vote> {
        match self {
            Message::Yes => Some(Vote::Yes),
            Message::No => Some(Vote::No),
            _ => None,
        }
    }

    fn decision(self) -> Option<Decision> {
        match self {
            Message::Commit => Some(Decision::Commit),
            Message::Abort => Some(Decision::Abort),
            _ => None,
        }
    }
}

impl Workload for TwoPhase {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let bug = self.bug;
        self.setting.build(cluster, coordinator, move |site| participant(site, bug));
    }
}

async fn coordinator(site: Site<Message>) -> Result {
    let node = &site.node;
    let (decision, audience) = if node.has_restarted() {
        let logged = site.last_record()?.and_then(Record::decision);
        (logged.unwrap_or(Decision::Abort), site.participants().iter().collect())
    } else {
        site.start("q1").await;
        let own = site.check().await;
        site.force(Record::Ready, "w1").await?;
        node.broadcast(site.participants(), Message::Start);
        let willing = site.collect(Message::vote).await;
        (if site.is_unanimous(own, &willing) { Decision::Commit } else { Decision::Abort }, willing)
    };
    site.decide(decision).await?;
    node.broadcast(audience, Message::of(decision));
    loop {
        if let (from, Message::Query) = node.recv().await {
            node.send(from, Message::of(decision));
        }
    }
}

async fn participant(site: Site<Message>, bug: Option<Bug>) -> Result {
    match site.last_record()? {
        Some(Record::Prepared) => site.node.send(site.coordinator(), Message::Query),
        Some(Record::Commit) => return site.decide(Decision::Commit).await,
        _ if site.node.has_restarted() || !prepare(&site, bug).await? => {
            return site.decide(Decision::Abort).await;
        }
        _ => {}
    }
    loop {
        match site.expect(|_, message| message.decision()).await {
            Some(decision) => return site.decide(decision).await,
            None => site.node.send(site.coordinator(), Message::Query),
        }
    }
}

/// Whether the participant has voted yes.
async fn prepare(site: &Site<Message>, bug: Option<Bug>) -> Result<bool> {
    site.start("q2").await;
    let Some(Message::Start) = site.expect(|_, message| Some(message)).await else {
        return Ok(false);
    };
    if site.check().await == Vote::No {
        site.node.send(site.coordinator(), Message::No);
        return Ok(false);
    }
    if bug == Some(Bug::VoteBeforeLog) {
        site.node.send(site.coordinator(), Message::Yes);
        site.force(Record::Prepared, "p2").await?;
    } else {
        // Log first: a yes forgotten in a crash would let this site abort what the others commit.
        site.force(Record::Prepared, "p2").await?;
        site.node.send(site.coordinator(), Message::Yes);
    }
    Ok(true)
}
