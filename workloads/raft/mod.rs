//! A small Raft, after Ongaro and Ousterhout, "In Search of an Understandable Consensus Algorithm", with
//! the classic mistakes as planted bugs. It replicates a counter.

mod client;
mod log;
mod server;

use std::rc::Rc;
use std::time::Duration;

use misrule::check::{Consistency, DeadlockFreedom};
use misrule::{Catalogue, Cluster, NodeId, Workload};
use serde::{Deserialize, Serialize};

use self::log::Entry;
use crate::{ms, require, us};

const ONE_LEADER: &str = "one-leader-per-term";
const AGREEMENT: &str = "agreement";

pub fn register(catalogue: &mut Catalogue) {
    let defaults = MiniRaft { servers: 3, clients: 2, duration: ms(300), bug: None };
    catalogue.add(
        "mini-raft",
        "A counter on a small Raft, with the classic mistakes as planted bugs",
        defaults,
    );
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct MiniRaft {
    servers: usize,
    clients: usize,
    /// How long clients work and faults act.
    duration: Duration,
    bug: Option<Bug>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Bug {
    /// A server logs its term, but not whom it voted for.
    VoteNotPersisted,
    /// A leader commits an earlier term's entry by counting its copies: the paper's figure 8.
    CommitOldTerm,
    /// A retry is looked for only among applied entries, and so can be appended and applied twice.
    RetryAppliedTwice,
    /// A candidate counts a vote that was given in an earlier term.
    StaleVote,
    /// A follower cuts its log after the entries that it is sent, even if nothing conflicts.
    TruncateAlways,
    /// A follower commits up to the leader's index, beyond the entries that it knows to match.
    CommitUnmatched,
    /// A voter compares the lengths of logs, and not their last terms.
    LongestLogWins,
    /// A voter answers before it has synced its vote.
    VoteBeforeSync,
    /// A candidate asks for votes before it has synced its new term.
    RequestBeforeSync,
    /// A candidate logs its new term, but not its vote for itself.
    OwnVoteNotPersisted,
    /// Only a repeat of a client's latest request is recognised, and not one of an earlier request.
    OldRetryApplied,
    /// A follower acknowledges entries before it has synced them.
    AckBeforeSync,
    /// A leader syncs its entries in the background, but counts its own copy at once.
    LeaderCountsUnsynced,
    /// A server that hears from its term's leader forgets whom it voted for.
    VoteClearedByLeader,
    /// A server logs a new term only when it votes in it.
    TermNotPersisted,
    /// A follower takes entries from the leader of an earlier term.
    StaleAppend,
    /// A follower cuts off conflicting entries in memory, but not on its disk.
    TruncateNotPersisted,
    /// A follower syncs only if its log has grown, and so not when it has only replaced entries.
    SyncOnlyIfLonger,
    /// A voter syncs only if it votes for another server than last time, though the term is new.
    SyncOnlyIfVoteDiffers,
    /// A leader checks that its last entry is of its own term, and not the entry that it commits.
    CommitByLastTerm,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Message {
    Add { serial: u64 },
    Added { serial: u64, total: u64 },
    Redirect { serial: u64, leader: NodeId },
    RequestVote { term: u64, last_term: u64, length: usize },
    Vote { term: u64 },
    Append { term: u64, after: usize, after_term: u64, entries: Vec<Entry>, committed: usize },
    Accept { term: u64, matched: usize },
    Reject { term: u64, retry_after: usize },
}

impl Workload for MiniRaft {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        require(self.servers >= 3, "`servers` must be at least 3")?;
        require(self.clients >= 1, "`clients` must be at least 1")
    }

    fn smaller(&self) -> Vec<MiniRaft> {
        vec![
            MiniRaft { clients: self.clients - 1, ..*self },
            MiniRaft { servers: self.servers - 2, ..*self },
        ]
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let (bug, observed) = (self.bug, Rc::default());
        cluster.role("server", self.servers, move |node| {
            server::serve(node, bug, Rc::clone(&observed))
        });
        cluster.clients("client", self.clients, client::add_until_healed);
        cluster
            .latency(us(500)..ms(5))
            .window(self.duration)
            .linger(ms(10))
            .event_limit(self.duration.as_secs().saturating_add(10).saturating_mul(200_000))
            .tag("leader")
            .always(ONE_LEADER)
            .always(AGREEMENT)
            .check(Consistency::linearizable(client::Counter))
            .check(DeadlockFreedom);
    }
}
