//! A Raft server. Indices are lengths of the log, so 0 is its start.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use misrule::{Node, NodeId, Result, Time};
use serde::Serialize;

use super::log::{Entry, Log, Record};
use super::{AGREEMENT, Bug, Message, ONE_LEADER};
use crate::ms;

const HEARTBEAT: Duration = ms(15);
const BATCH: usize = 8;

/// What the servers have done between them. It belongs to the test, not to the system.
#[derive(Default)]
pub struct Observed {
    leaders: BTreeMap<u64, NodeId>,
    applied: Vec<Entry>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    sent: usize,
    matched: usize,
}

/// For reports.
#[derive(Serialize)]
struct Shown<'a> {
    role: &'a Role,
    term: &'a u64,
    voted: &'a Option<NodeId>,
    entries: &'a [Entry],
    applied: usize,
}

#[derive(Serialize)]
enum Role {
    Follower(Option<NodeId>),
    Candidate(BTreeSet<NodeId>),
    Leader,
}

struct Server {
    node: Node<Message>,
    bug: Option<Bug>,
    observed: Rc<RefCell<Observed>>,
    log: Log,
    role: Role,
    /// Whom it last voted for, in any term.
    favourite: Option<NodeId>,
    /// Of every server, by index.
    progress: Vec<Progress>,
    applied: usize,
    total: u64,
    /// Each client's last applied serial, and the total that it gave.
    sessions: BTreeMap<NodeId, (u64, u64)>,
    timer: Time,
}

pub async fn serve(
    node: Node<Message>,
    bug: Option<Bug>,
    observed: Rc<RefCell<Observed>>,
) -> Result {
    let mut server = Server {
        log: Log::open(node.disk())?,
        role: Role::Follower(None),
        favourite: None,
        progress: vec![Progress::default(); node.group().len()],
        node: node.clone(),
        bug,
        observed,
        applied: 0,
        total: 0,
        sessions: BTreeMap::new(),
        timer: Time::ZERO,
    };
    server.wait_for_leader();
    loop {
        let Log { term, voted, entries, .. } = &server.log;
        let (role, applied) = (&server.role, server.applied);
        node.publish("raft", &Shown { role, term, voted, entries, applied });
        match (node.timeout_at(server.timer, node.recv()).await, &server.role) {
            (Some((from, message)), _) => server.handle(from, message).await?,
            (None, Role::Leader) => server.replicate(),
            (None, _) => server.stand().await?,
        }
    }
}

impl Server {
    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    fn is_majority(&self, count: usize) -> bool {
        2 * count > self.progress.len()
    }

    fn wait_for_leader(&mut self) {
        let patience =
            if self.node.buggify("impatient follower") { ms(2)..ms(20) } else { ms(30)..ms(60) };
        self.timer = self.node.monotonic() + self.node.choose_duration("election", patience);
    }

    fn follow(&mut self, leader: Option<NodeId>) {
        match std::mem::replace(&mut self.role, Role::Follower(leader)) {
            Role::Follower(_) => return,
            Role::Leader => self.wait_for_leader(),
            Role::Candidate(_) => {}
        }
        self.node.tag("leader", false);
        self.node.enter("follower");
    }

    async fn vote_for(&mut self, candidate: NodeId) -> Result {
        let is_own = candidate == self.node.id();
        if self.has(Bug::TermNotPersisted) {
            self.log.write(Record::Term(self.log.term))?;
        }
        let forgets =
            self.has(Bug::VoteNotPersisted) || (is_own && self.has(Bug::OwnVoteNotPersisted));
        self.log.write_unless(forgets, Record::Voted(Some(candidate)))?;
        let is_repeat = self.favourite.replace(candidate) == Some(candidate);
        if !(is_repeat && self.has(Bug::SyncOnlyIfVoteDiffers)) {
            let bug = if is_own { Bug::RequestBeforeSync } else { Bug::VoteBeforeSync };
            self.sync_unless(self.has(bug)).await?;
        }
        self.wait_for_leader();
        Ok(())
    }

    async fn sync_unless(&self, is_in_background: bool) -> Result {
        let disk = self.log.disk.clone();
        if is_in_background {
            self.node.spawn(async move { disk.sync().await })
        } else {
            disk.sync().await?
        }
        Ok(())
    }

    async fn stand(&mut self) -> Result {
        self.log.write(Record::Term(self.log.term + 1))?;
        self.vote_for(self.node.id()).await?;
        self.role = Role::Candidate(BTreeSet::from([self.node.id()]));
        self.node.enter("candidate");
        let (term, last_term, length) =
            (self.log.term, self.log.last_term(), self.log.entries.len());
        self.node.broadcast(self.node.peers(), Message::RequestVote { term, last_term, length });
        Ok(())
    }

    fn lead(&mut self) {
        let (term, id) = (self.log.term, self.node.id());
        let first = *self.observed.borrow_mut().leaders.entry(term).or_insert(id);
        self.node.always(ONE_LEADER, first == id, || {
            format!("{} already led term {term}", self.node.roster().name(first))
        });
        self.progress.fill(Progress { sent: self.log.entries.len(), matched: 0 });
        self.role = Role::Leader;
        self.node.tag("leader", true);
        self.replicate();
    }

    fn replicate(&mut self) {
        for peer in self.node.peers() {
            self.send_entries(peer);
        }
        self.timer = self.node.monotonic() + HEARTBEAT;
    }

    fn send_entries(&mut self, peer: NodeId) {
        let batch = if self.node.buggify("small batch") { 1 } else { BATCH };
        let after = self.progress[peer.index()].sent.min(self.log.entries.len());
        let entries: Vec<_> = self.log.entries[after..].iter().take(batch).copied().collect();
        self.progress[peer.index()].sent = after + entries.len();
        let (term, after_term) = (self.log.term, self.log.term_at(after).unwrap_or(0));
        self.node.send(
            peer,
            Message::Append { term, after, after_term, entries, committed: self.applied },
        );
    }

    async fn handle(&mut self, from: NodeId, message: Message) -> Result {
        let term = match message {
            Message::Add { serial } => return self.propose(from, serial).await,
            Message::Added { .. } | Message::Redirect { .. } => return Ok(()),
            Message::RequestVote { term, .. }
            | Message::Vote { term }
            | Message::Append { term, .. }
            | Message::Accept { term, .. }
            | Message::Reject { term, .. } => term,
        };
        if term > self.log.term {
            self.log.write_unless(self.has(Bug::TermNotPersisted), Record::Term(term))?;
            self.follow(None);
        }
        let (is_current, is_leader) = (term == self.log.term, matches!(self.role, Role::Leader));
        match message {
            Message::RequestVote { last_term, length, .. } if is_current => {
                let is_up_to_date = if self.has(Bug::LongestLogWins) {
                    length >= self.log.entries.len()
                } else {
                    (last_term, length) >= (self.log.last_term(), self.log.entries.len())
                };
                if is_up_to_date && self.log.voted.is_none_or(|voted| voted == from) {
                    self.vote_for(from).await?;
                    self.node.send(from, Message::Vote { term });
                }
            }
            Message::Vote { .. } if is_current || self.has(Bug::StaleVote) => {
                let Role::Candidate(voters) = &mut self.role else { return Ok(()) };
                voters.insert(from);
                let votes = voters.len();
                if self.is_majority(votes) {
                    self.lead();
                }
            }
            Message::Append { after, after_term, entries, committed, .. }
                if is_current || self.has(Bug::StaleAppend) =>
            {
                if self.has(Bug::VoteClearedByLeader) {
                    self.log.apply(Record::Voted(None));
                }
                self.follow(Some(from));
                self.wait_for_leader();
                self.accept(from, after, after_term, &entries, committed).await?;
            }
            Message::Append { .. } => {
                self.node.send(from, Message::Reject { term: self.log.term, retry_after: 0 })
            }
            Message::Accept { matched, .. } if is_leader && is_current => {
                let progress = &mut self.progress[from.index()];
                progress.matched = progress.matched.max(matched);
                self.commit_what_a_majority_has();
            }
            Message::Reject { retry_after, .. } if is_leader && is_current => {
                let progress = &mut self.progress[from.index()];
                if retry_after < progress.sent {
                    progress.sent = retry_after;
                    self.send_entries(from);
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn propose(&mut self, client: NodeId, serial: u64) -> Result {
        match (&self.role, self.sessions.get(&client)) {
            (_, Some(&(latest, total))) if latest >= serial => {
                self.node.send(client, Message::Added { serial: latest, total })
            }
            (Role::Leader, _) => {
                // A retry is appended again, which also gives a new leader an entry of its own term to commit.
                self.log.write(Record::Entry(Entry { term: self.log.term, client, serial }))?;
                self.sync_unless(self.has(Bug::LeaderCountsUnsynced)).await?;
                self.replicate();
            }
            (Role::Follower(Some(leader)), _) => {
                self.node.send(client, Message::Redirect { serial, leader: *leader })
            }
            _ => {}
        }
        Ok(())
    }

    async fn accept(
        &mut self,
        leader: NodeId,
        after: usize,
        after_term: u64,
        entries: &[Entry],
        committed: usize,
    ) -> Result {
        let term = self.log.term;
        if self.log.term_at(after) != Some(after_term) {
            let retry_after = self.log.entries.len().min(after - 1);
            self.node.send(leader, Message::Reject { term, retry_after });
            return Ok(());
        }
        let (matched, length) = (after + entries.len(), self.log.entries.len());
        for (index, &entry) in (after..).zip(entries) {
            if self.log.entries.get(index).is_some_and(|own| own.term != entry.term) {
                self.log
                    .write_unless(self.has(Bug::TruncateNotPersisted), Record::Truncate(index))?;
            }
            if index == self.log.entries.len() {
                self.log.write(Record::Entry(entry))?;
            }
        }
        if self.has(Bug::TruncateAlways) && self.log.entries.len() > matched {
            self.log.write(Record::Truncate(matched))?;
        }
        if self.log.entries.len() > length || !self.has(Bug::SyncOnlyIfLonger) {
            self.sync_unless(self.has(Bug::AckBeforeSync)).await?;
        }
        self.node.send(leader, Message::Accept { term, matched });
        self.apply(committed.min(if self.has(Bug::CommitUnmatched) {
            self.log.entries.len()
        } else {
            matched
        }));
        Ok(())
    }

    fn commit_what_a_majority_has(&mut self) {
        let can_commit = |&length: &usize| {
            let copies = 1 + self.progress.iter().filter(|it| it.matched >= length).count();
            let checked =
                if self.has(Bug::CommitByLastTerm) { self.log.entries.len() } else { length };
            let is_own_term = self.log.term_at(checked) == Some(self.log.term);
            self.is_majority(copies) && (is_own_term || self.has(Bug::CommitOldTerm))
        };
        self.apply((self.applied + 1..=self.log.entries.len()).rfind(can_commit).unwrap_or(0));
    }

    fn apply(&mut self, committed: usize) {
        while self.applied < committed {
            let (index, entry) = (self.applied, self.log.entries[self.applied]);
            let mut observed = self.observed.borrow_mut();
            if index == observed.applied.len() {
                observed.applied.push(entry);
            }
            let first = observed.applied[index];
            self.node.always(AGREEMENT, first == entry, || {
                format!("entry {index} is {entry:?} here, but was committed as {first:?}")
            });
            self.applied += 1;
            let is_repeat = self.sessions.get(&entry.client).is_some_and(|(latest, _)| {
                *latest == entry.serial
                    || (*latest > entry.serial && !self.has(Bug::OldRetryApplied))
            });
            if is_repeat && !self.has(Bug::RetryAppliedTwice) {
                continue;
            }
            self.total += 1;
            self.sessions.insert(entry.client, (entry.serial, self.total));
            if matches!(self.role, Role::Leader) {
                self.node
                    .send(entry.client, Message::Added { serial: entry.serial, total: self.total });
            }
        }
    }
}
