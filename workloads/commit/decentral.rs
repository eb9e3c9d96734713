//! Decentralised two-phase commit: the coordinator only starts it, and each participant hears every
//! vote. The timeouts, queries and restart rules are ours.

use std::collections::BTreeSet;

use misrule::history::{Decision, Vote};
use misrule::{Cluster, Crashes, Result, Workload};
use serde::{Deserialize, Serialize};

use super::site::{Record, Setting, Site, Stance};
use super::two_phase::Message;
use crate::require;

#[derive(Serialize, Deserialize)]
pub struct Decentral {
    #[serde(flatten)]
    setting: Setting,
}

impl Default for Decentral {
    fn default() -> Decentral {
        Decentral { setting: Setting::new(3, Crashes::Fine) }
    }
}

impl Workload for Decentral {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        let abstains = matches!(self.setting.votes.first(), None | Some(Stance::Yes));
        require(abstains, "this coordinator has no vote, so the first of `votes` must be `yes`")?;
        self.setting.validate()
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        self.setting.build(cluster, coordinator, participant);
    }
}

async fn coordinator(site: Site<Message>) -> Result {
    if !site.is_recovering {
        site.node.enlist(site.txn, site.participants());
        site.broadcast(site.participants(), Message::Start);
    }
    site.leave();
    Ok(())
}

async fn participant(site: Site<Message>) -> Result {
    let peers = || site.node.peers();
    if !site.is_recovering {
        site.start("q2").await;
        // A peer's vote can overtake the start, and must stay queued.
        let start = site.node.recv_where(|_, message| matches!(message, Message::Start));
        let is_started = site.node.timeout(site.setting.timeout, start).await.is_some();
        if is_started && site.check().await == Vote::Yes {
            site.force(Record::Prepared, "p2").await?;
            site.broadcast(peers(), Message::Yes);
        } else {
            site.log(Record::Abort).await?;
            site.broadcast(peers(), Message::No);
        }
    }
    let decision = match site.last_record()? {
        Some(Record::Prepared) => hear_votes(&site).await,
        logged => logged.and_then(Record::decision).unwrap_or(Decision::Abort),
    };
    site.decide(decision).await?;
    loop {
        if let (from, Message::Query) = site.recv().await {
            site.send(from, if decision == Decision::Commit { Message::Yes } else { Message::No });
        }
    }
}

async fn hear_votes(site: &Site<Message>) -> Decision {
    let mut unheard: BTreeSet<_> = site.node.peers().collect();
    while !unheard.is_empty() {
        let is_refused = site.expect(|from, message| {
            match message {
                Message::No => return Some(true),
                Message::Yes => _ = unheard.remove(&from),
                Message::Query => site.send(from, Message::Yes),
                _ => {}
            }
            unheard.is_empty().then_some(false)
        });
        if is_refused.await == Some(true) {
            return Decision::Abort;
        }
        site.broadcast(unheard.iter().copied(), Message::Query);
    }
    Decision::Commit
}
