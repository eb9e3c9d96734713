//! Two-phase commit in which a coordinator with no record answers with a presumed decision.

use misrule::history::Decision::{self, Abort, Commit};
use misrule::history::Vote;
use misrule::{Cluster, Crashes, Result, Workload};
use serde::{Deserialize, Serialize};

use super::site::{Record, Setting, Site};
use super::wire::Wire;
use crate::require;

#[derive(Serialize, Deserialize)]
pub struct PresumedAbort {
    #[serde(flatten)]
    setting: Setting,
    /// How many of the participants, from the first, only read.
    readers: usize,
}

#[derive(Serialize, Deserialize)]
pub struct PresumedCommit {
    #[serde(flatten)]
    setting: Setting,
    bug: Option<Bug>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Bug {
    /// The coordinator does not force its list of participants before asking for votes.
    NoList,
}

impl Default for PresumedAbort {
    fn default() -> PresumedAbort {
        PresumedAbort { setting: Setting::new(2, Crashes::Fine), readers: 0 }
    }
}

impl Default for PresumedCommit {
    fn default() -> PresumedCommit {
        PresumedCommit { setting: Setting::new(2, Crashes::Fine), bug: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Start,
    Yes,
    /// A yes from a participant that needs no decision.
    Read,
    No,
    Commit,
    Abort,
    Query,
}

impl Wire<Message> for Message {
    fn wrap(_: u64, message: Message) -> Message {
        message
    }

    fn open(&self, _: u64) -> Option<Message> {
        Some(*self)
    }
}

#[derive(Clone, Copy)]
struct Rules {
    presumed: Decision,
    forces_list: bool,
    readers: usize,
}

impl Workload for PresumedAbort {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        require(
            self.readers <= self.setting.participants,
            "there are more `readers` than participants",
        )?;
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let rules = Rules { presumed: Abort, forces_list: false, readers: self.readers };
        self.setting.build(
            cluster,
            move |it| rules.coordinator(it),
            move |it| rules.participant(it),
        );
    }
}

impl Workload for PresumedCommit {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let rules = Rules { presumed: Commit, forces_list: self.bug.is_none(), readers: 0 };
        self.setting.build(
            cluster,
            move |it| rules.coordinator(it),
            move |it| rules.participant(it),
        );
    }
}

fn told(decision: Decision) -> Message {
    if decision == Commit { Message::Commit } else { Message::Abort }
}

impl Rules {
    async fn decide(self, site: &Site<Message>, decision: Decision) -> Result {
        if (decision, self.presumed) != (Abort, Abort) {
            return site.decide(decision).await;
        }
        site.conclude(decision);
        Ok(())
    }

    async fn coordinator(self, site: Site<Message>) -> Result {
        let decision = match site.last_record()? {
            None if site.is_recovering => {
                site.leave();
                self.presumed
            }
            None => self.coordinate(&site).await?,
            Some(record) => {
                let decision = record.decision().unwrap_or(Abort);
                self.decide(&site, decision).await?;
                site.broadcast(site.participants().skip(self.readers), told(decision));
                decision
            }
        };
        loop {
            if let (from, Message::Query) = site.recv().await {
                site.send(from, told(decision));
            }
        }
    }

    async fn coordinate(self, site: &Site<Message>) -> Result<Decision> {
        site.start("q1").await;
        let own = site.check().await;
        if self.forces_list {
            site.log(Record::Ready).await?;
        }
        site.node.enter("w1");
        site.broadcast(site.participants(), Message::Start);
        let mut votes = std::collections::BTreeMap::new();
        site.expect(|from, vote| {
            votes.extend((vote != Message::Query).then_some((from, vote)));
            (votes.len() == site.setting.participants).then_some(())
        })
        .await;
        votes.retain(|_, vote| *vote != Message::No);
        let is_unanimous = own == Vote::Yes && votes.len() == site.setting.participants;
        let decision = if is_unanimous { Commit } else { Abort };
        votes.retain(|_, vote| *vote == Message::Yes);
        if is_unanimous && votes.is_empty() {
            site.conclude(decision);
        } else {
            self.decide(site, decision).await?;
        }
        site.broadcast(votes.into_keys(), told(decision));
        Ok(decision)
    }

    async fn participant(self, site: Site<Message>) -> Result {
        let (coordinator, is_reader) = (site.coordinator(), site.node.position() < self.readers);
        match site.last_record()? {
            Some(Record::Commit) => return site.decide(Commit).await,
            Some(Record::Prepared) => site.send(coordinator, Message::Query),
            None if site.is_recovering && is_reader => {
                site.leave();
                return Ok(());
            }
            _ if site.is_recovering => return self.decide(&site, Abort).await,
            _ => {
                site.start("q2").await;
                if site.expect(|_, message: Message| Some(message)).await != Some(Message::Start) {
                    return self.decide(&site, Abort).await;
                }
                if site.check().await == Vote::No {
                    site.send(coordinator, Message::No);
                    return self.decide(&site, Abort).await;
                }
                if is_reader {
                    site.send(coordinator, Message::Read);
                    site.leave();
                    return Ok(());
                }
                site.force(Record::Prepared, "p2").await?;
                site.send(coordinator, Message::Yes);
            }
        }
        loop {
            match site.expect(|_, it| [Commit, Abort].into_iter().find(|&d| told(d) == it)).await {
                Some(decision) => return self.decide(&site, decision).await,
                None => site.send(coordinator, Message::Query),
            }
        }
    }
}
