//! Servers of the raft crate, on its own storage.

use raft::eraftpb::{
    ConfChangeSingle, ConfChangeTransition, ConfChangeType, ConfChangeV2, Message, MessageType,
};
use raft::storage::MemStorage;
use raft::{Config, RawNode};

type Server = RawNode<MemStorage>;

fn server(id: u64, batch_append: bool) -> Server {
    server_among(
        (vec![1, 2, 3], vec![]),
        Config { id, batch_append, max_size_per_msg: 1 << 20, ..Config::default() },
    )
}

fn server_among(voters_and_learners: (Vec<u64>, Vec<u64>), config: Config) -> Server {
    let storage = MemStorage::new_with_conf_state(voters_and_learners);
    RawNode::new(&config, storage, &slog::Logger::root(slog::Discard, slog::o!())).unwrap()
}

/// Stores all that the server asks to, and returns all that it sends.
fn flush(server: &mut Server) -> Vec<Message> {
    let mut sent = Vec::new();
    while server.has_ready() {
        let mut ready = server.ready();
        server.store().wl().append(ready.entries()).unwrap();
        ready.hs().into_iter().for_each(|state| server.store().wl().set_hardstate(state.clone()));
        sent.extend(ready.take_messages().into_iter().chain(ready.take_persisted_messages()));
        sent.extend(server.advance(ready).take_messages());
        server.advance_apply();
    }
    sent
}

/// Gives the server those of the messages that are for it, and returns its answers.
fn deliver(server: &mut Server, messages: &[Message]) -> Vec<Message> {
    let id = server.raft.id;
    messages.iter().filter(|it| it.to == id).for_each(|it| server.step(it.clone()).unwrap());
    flush(server)
}

fn propose(leader: &mut Server) -> Vec<Message> {
    leader.propose(Vec::new(), vec![1]).unwrap();
    flush(leader)
}

#[test]
fn with_batch_append_a_leader_commits_what_it_alone_has() {
    let mut servers = [1, 2, 3].map(|id| server(id, true));
    servers[0].campaign().unwrap();
    let mut messages = flush(&mut servers[0]);
    while !messages.is_empty() {
        messages = servers.iter_mut().flat_map(|server| deliver(server, &messages)).collect();
    }
    let [leader, second, third] = &mut servers;

    // Entry 3 overtakes entry 2 on its way to the third server, and then comes again.
    let entries = [propose(leader), propose(leader)].concat();
    let refusal = deliver(third, &entries[2..]);
    deliver(third, &entries);
    // The commit queues an empty append after entry 3, and the refusal adds entries 2 and 3 to it.
    let answers = [deliver(second, &entries), refusal].concat();
    let appends = deliver(leader, &answers);
    let acknowledgement = deliver(third, &appends);
    assert_eq!(acknowledgement[0].index, 5);
    deliver(leader, &acknowledgement);
    propose(leader);

    assert_eq!(leader.raft.raft_log.committed, 4);
    assert_eq!(servers.map(|server| server.raft.raft_log.last_index()), [4, 3, 3]);
}

#[test]
#[should_panic = "unexpected error getting unapplied entries"]
fn an_election_timeout_while_a_snapshot_is_being_written_panics() {
    let mut follower = server(2, false);
    let mut message = Message { from: 1, to: 2, term: 1, ..Message::default() };
    message.msg_type = MessageType::MsgSnapshot;
    let metadata = message.mut_snapshot().mut_metadata();
    (metadata.index, metadata.term) = (5, 1);
    metadata.set_conf_state(([1, 2, 3], []).into());
    follower.step(message).unwrap();

    let ready = follower.ready();
    follower.store().wl().apply_snapshot(ready.snapshot().clone()).unwrap();
    follower.advance_append_async(ready);

    for _ in 0..Config::default().max_election_tick() {
        follower.tick();
    }
}

#[test]
fn a_lone_voter_in_a_joint_configuration_answers_no_read() {
    let mut leader = server_among((vec![1], vec![2]), Config::new(1));
    leader.campaign().unwrap();
    flush(&mut leader);
    let is_answered = |leader: &mut Server, id: u8| {
        leader.read_index(vec![id]);
        (0..100).for_each(|_| _ = leader.tick());
        leader.raft.read_states.iter().any(|it| it.request_ctx == [id])
    };
    assert!(is_answered(&mut leader, 1));

    let mut removal = ConfChangeSingle::default();
    (removal.change_type, removal.node_id) = (ConfChangeType::RemoveNode, 2);
    let mut change = ConfChangeV2::default();
    (change.transition, change.changes) = (ConfChangeTransition::Explicit, vec![removal].into());
    leader.apply_conf_change(&change).unwrap();

    assert!(!is_answered(&mut leader, 2));
    assert_eq!(leader.raft.state, raft::StateRole::Leader);
}
