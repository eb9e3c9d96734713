//! Extended two-phase commit: with Skeen's timeout and restart rules, each site decides on its own.

use misrule::history::{Decision, Vote};
use misrule::{Cluster, Crashes, Result, Workload};
use serde::{Deserialize, Serialize};

use super::site::{Record, Setting, Site};
use super::wire::Wire;

#[derive(Serialize, Deserialize)]
pub struct Extended {
    #[serde(flatten)]
    setting: Setting,
    policy: Policy,
}

/// What the coordinator blames when an acknowledgement does not come.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// The participant crashed and will abort, so abort.
    Site,
    /// The link failed after the participant committed, so commit.
    Link,
}

impl Default for Extended {
    fn default() -> Extended {
        Extended { setting: Setting::new(1, Crashes::Step), policy: Policy::Site }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Start,
    Yes,
    No,
    Commit,
    Abort,
    Ack,
}

impl Workload for Extended {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let policy = self.policy;
        self.setting.build(cluster, move |site| coordinator(site, policy), participant);
    }
}

pub async fn coordinator(site: Site<impl Wire<Message>>, policy: Policy) -> Result {
    if site.is_recovering {
        let had_committed = matches!(site.last_record()?, Some(Record::Prepared | Record::Commit));
        return site.decide(if had_committed { Decision::Commit } else { Decision::Abort }).await;
    }
    site.start("q1").await;
    let own = site.check().await;
    site.force(Record::Ready, "w1").await?;
    site.broadcast(site.participants(), Message::Start);
    let vote_in = |message| match message {
        Message::Yes => Some(Vote::Yes),
        Message::No => Some(Vote::No),
        _ => None,
    };
    let willing = site.collect(vote_in).await;
    if !site.is_unanimous(own, &willing) {
        site.decide(Decision::Abort).await?;
        site.broadcast(willing, Message::Abort);
        return Ok(());
    }
    site.force(Record::Prepared, "p1").await?;
    site.broadcast(site.participants(), Message::Commit);
    let acknowledged =
        site.collect(|message: Message| (message == Message::Ack).then_some(Vote::Yes)).await;
    match (site.is_unanimous(own, &acknowledged), policy) {
        (true, _) | (false, Policy::Link) => site.decide(Decision::Commit).await,
        (false, Policy::Site) => site.decide(Decision::Abort).await,
    }
}

pub async fn participant(site: Site<impl Wire<Message>>) -> Result {
    if site.is_recovering {
        return site
            .decide(site.last_record()?.and_then(Record::decision).unwrap_or(Decision::Abort))
            .await;
    }
    site.start("q2").await;
    if site.expect(|_, message: Message| (message == Message::Start).then_some(())).await.is_none()
    {
        return site.decide(Decision::Abort).await;
    }
    if site.check().await == Vote::No {
        site.decide(Decision::Abort).await?;
        site.send(site.coordinator(), Message::No);
        return Ok(());
    }
    site.force(Record::Prepared, "p2").await?;
    site.send(site.coordinator(), Message::Yes);
    if site.expect(|_, message: Message| Some(message).filter(|it| *it != Message::Start)).await
        != Some(Message::Commit)
    {
        return site.decide(Decision::Abort).await;
    }
    site.decide(Decision::Commit).await?;
    site.send(site.coordinator(), Message::Ack);
    Ok(())
}
