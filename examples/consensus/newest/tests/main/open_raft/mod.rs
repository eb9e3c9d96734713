//! One server of openraft, among peers that are not real.

mod peers;
mod storage;

use std::collections::BTreeSet;
use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use openraft::error::{Fatal, RaftError};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, VoteRequest,
};
use openraft::testing::{blank_ent, log_id};
use openraft::{Config, EmptyNode, Raft, ServerState, Snapshot, SnapshotMeta, Vote};

use self::peers::{Peers, Puppeteer};
use self::storage::{Data, INSTALLED, Log, Machine};

openraft::declare_raft_types!(Types: D = (), R = (), Node = EmptyNode);

const PATIENCE: Option<Duration> = Some(Duration::from_secs(30));

async fn start(log: Log) -> Result<Raft<Types>, Fatal<u64>> {
    start_among(Peers::hearing(u64::MAX), log).await
}

async fn start_among(peers: Peers, log: Log) -> Result<Raft<Types>, Fatal<u64>> {
    start_with(Config::default(), peers, log).await
}

async fn start_with(config: Config, peers: Peers, log: Log) -> Result<Raft<Types>, Fatal<u64>> {
    // With no ticks, nothing here depends on time.
    let config = Config { enable_tick: false, ..config }.validate().unwrap();
    Raft::new(1, Arc::new(config), peers, log, Machine::default()).await
}

/// The leader of three has committed entry 3 with server 3, which hears no later one. Server 2 has yet to
/// answer the append of entry 2, and a heartbeat waits behind that.
async fn leader_with_a_slow_follower() -> (Raft<Types>, Puppeteer) {
    let (peers, mut slow) = Peers::hearing(3).with_puppet();
    // An append times out after one heartbeat's interval.
    let config = Config {
        heartbeat_interval: 60_000,
        election_timeout_min: 70_000,
        election_timeout_max: 80_000,
        max_in_snapshot_log_to_keep: 0,
        ..Config::default()
    };
    let raft = start_with(config, peers, Log::default()).await.unwrap();
    raft.initialize(BTreeSet::from([1, 2, 3])).await.unwrap();
    let mut has_written = false;
    loop {
        let last = slow.requests.recv().await.unwrap().entries.last().map(|it| it.log_id.index);
        if last == Some(2) {
            break;
        }
        slow.answers.send(AppendEntriesResponse::Success).unwrap();
        if last == Some(1) && !std::mem::replace(&mut has_written, true) {
            raft.client_write(()).await.unwrap();
        }
    }
    raft.client_write(()).await.unwrap();
    raft.trigger().heartbeat().await.unwrap();
    (raft, slow)
}

#[tokio::test]
async fn a_deposed_leader_sends_entries_with_a_gap_before_them() {
    let (raft, mut slow) = leader_with_a_slow_follower().await;
    let _unanswered = raft.client_write_ff(()).await.unwrap();
    raft.wait(PATIENCE).log_index(Some(4), "the last entry").await.unwrap();
    slow.answers.send(AppendEntriesResponse::Success).unwrap();
    assert!(
        slow.requests.recv().await.unwrap().entries.is_empty(),
        "entries 3 and 4 wait behind it"
    );
    let is_acknowledged = |it: &openraft::RaftMetrics<u64, EmptyNode>| {
        it.replication.as_ref().is_some_and(|all| all[&2] == Some(log_id(1, 1, 2)))
    };
    raft.wait(PATIENCE).metrics(is_acknowledged, "the answer").await.unwrap();

    let (vote, prev_log_id) = (Vote::new_committed(2, 3), Some(log_id(1, 1, 4)));
    let heartbeat =
        AppendEntriesRequest { vote, prev_log_id, entries: Vec::new(), leader_commit: None };
    raft.append_entries(heartbeat).await.unwrap();
    raft.trigger().snapshot().await.unwrap();
    raft.wait(PATIENCE).purged(Some(log_id(1, 1, 3)), "the purge").await.unwrap();
    slow.answers.send(AppendEntriesResponse::Success).unwrap();

    let append = slow.requests.recv().await.unwrap();
    let sent: Vec<_> = append.entries.iter().map(|it| it.log_id.index).collect();
    assert_eq!((append.prev_log_id, sent), (Some(log_id(1, 1, 2)), vec![4]));
}

#[tokio::test]
async fn a_leader_stops_for_good_if_a_follower_that_needs_a_snapshot_knows_a_higher_vote() {
    let (raft, slow) = leader_with_a_slow_follower().await;
    raft.trigger().snapshot().await.unwrap();
    raft.wait(PATIENCE).snapshot(log_id(1, 1, 3), "the snapshot").await.unwrap();

    slow.answers.send(AppendEntriesResponse::Success).unwrap();
    slow.answers.send(AppendEntriesResponse::HigherVote(Vote::new(2, 3))).unwrap();

    let mut metrics = raft.metrics();
    let stopped = metrics.wait_for(|it| it.running_state.is_err());
    let stopped = tokio::time::timeout(PATIENCE.unwrap(), stopped).await.unwrap().unwrap();
    let error = stopped.running_state.clone().unwrap_err().to_string();
    assert!(error.contains("replication channel closed"), "{error}");
}

#[tokio::test]
async fn a_crash_while_a_snapshot_is_installed_leaves_a_server_that_cannot_start() {
    let (log, vote) = (Log::default(), Vote::new_committed(1, 2));
    let raft = start(log.clone()).await.unwrap();
    let entries = (0..3).map(|index| blank_ent::<Types>(1, 2, index)).collect();
    let leader_commit = Some(log_id(1, 2, 2));
    let append = AppendEntriesRequest { vote, prev_log_id: None, entries, leader_commit };
    raft.append_entries(append).await.unwrap();
    raft.wait(PATIENCE).applied_index(Some(2), "the entries").await.unwrap();

    let end = Some(log_id(1, 2, 9));
    let meta = SnapshotMeta { last_log_id: end, ..SnapshotMeta::default() };
    let (installer, snapshot) = (raft.clone(), Snapshot { meta, snapshot: Data::default() });
    tokio::spawn(async move { installer.install_full_snapshot(vote, snapshot).await });
    raft.wait(PATIENCE).purged(end, "the purge, with no snapshot stored").await.unwrap();
    raft.shutdown().await.unwrap();

    let error = start(log).await.err().expect("it started");
    assert!(error.to_string().contains("Failed to get log entries"), "{error}");
}

#[tokio::test]
async fn a_change_of_members_at_a_leader_that_was_just_removed_panics() {
    let raft = start(Log::default()).await.unwrap();
    raft.initialize(BTreeSet::from([1, 2])).await.unwrap();
    raft.wait(PATIENCE).state(ServerState::Leader, "the election").await.unwrap();
    raft.wait(PATIENCE).applied_index(Some(1), "its first entry").await.unwrap();
    raft.change_membership(BTreeSet::from([2]), false).await.unwrap();

    let outcome = raft.add_learner(3, EmptyNode {}, false).await;

    assert_eq!(outcome.err(), Some(RaftError::Fatal(Fatal::Panicked)));
}

/// Server 2 needs this one's vote, since its log ends with the joint configuration.
#[tokio::test]
async fn a_leader_that_crashes_while_it_removes_itself_blocks_every_election() {
    let (log, peers) = (Log::default(), Peers::hearing(2));
    let raft = start_among(peers, log.clone()).await.unwrap();
    raft.initialize(BTreeSet::from([1, 2])).await.unwrap();
    raft.wait(PATIENCE).applied_index(Some(1), "its first entry").await.unwrap();
    let changer = raft.clone();
    tokio::spawn(async move { changer.change_membership(BTreeSet::from([2]), false).await });
    raft.wait(PATIENCE).log_index(Some(3), "the entry that leaves it out").await.unwrap();
    raft.shutdown().await.unwrap();

    let raft = start(log).await.unwrap();
    raft.trigger().elect().await.unwrap();
    // A vote is refused anyway during the last leader's lease.
    tokio::time::sleep(2 * Duration::from_millis(raft.config().election_timeout_max)).await;
    let ask = |last| raft.vote(VoteRequest::new(Vote::new(5, 2), Some(log_id(1, 1, last))));

    assert!(!ask(2).await.unwrap().vote_granted);
    let metrics = raft.metrics().borrow().clone();
    assert_eq!((metrics.state, metrics.current_term), (ServerState::Learner, 1));
    assert!(ask(3).await.unwrap().vote_granted, "the entry that it alone has is the only obstacle");
}

#[tokio::test]
async fn late_chunks_leave_a_hole_in_a_snapshot_that_is_then_installed() {
    let raft = start(Log::default()).await.unwrap();
    let chunk = |id: &str, offset, done| {
        let (last_log_id, snapshot_id) = (Some(log_id(1, 2, 9)), id.to_owned());
        let meta = SnapshotMeta { last_log_id, snapshot_id, ..SnapshotMeta::default() };
        InstallSnapshotRequest {
            vote: Vote::new_committed(1, 2),
            meta,
            offset,
            data: vec![7],
            done,
        }
    };
    let mut installed = INSTALLED.subscribe();
    // The last two are late copies of first chunks, which the leader had sent again after a timeout.
    for (id, offset) in [("new", 0), ("new", 1), ("old", 0), ("new", 0)] {
        raft.install_snapshot(chunk(id, offset, false)).await.unwrap();
    }

    let last = chunk("new", 2, true);
    tokio::spawn(async move { raft.install_snapshot(last).await });

    let data = installed.wait_for(|all| all.contains_key("new"));
    let data = tokio::time::timeout(PATIENCE.unwrap(), data).await.unwrap().unwrap();
    assert_eq!(data["new"], [7, 0, 7]);
}
