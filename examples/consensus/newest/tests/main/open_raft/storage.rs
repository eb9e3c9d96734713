//! A log and a state machine in memory.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::Cursor;
use std::ops::RangeBounds;
use std::sync::{Arc, LazyLock, Mutex};

use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{
    EmptyNode, Entry, LogId, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot, SnapshotMeta,
    StorageError, StoredMembership, Vote,
};
use tokio::sync::watch;

use super::Types;

type Stored<T> = Result<T, StorageError<u64>>;
pub type Data = Box<Cursor<Vec<u8>>>;

/// What state machines were given, by the snapshot's id.
pub static INSTALLED: LazyLock<watch::Sender<BTreeMap<String, Vec<u8>>>> =
    LazyLock::new(Default::default);

#[derive(Default)]
struct Durable {
    vote: Option<Vote<u64>>,
    committed: Option<LogId<u64>>,
    purged: Option<LogId<u64>>,
    entries: BTreeMap<u64, Entry<Types>>,
}

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Durable>>);

impl Log {
    fn with<T>(&self, action: impl FnOnce(&mut Durable) -> T) -> T {
        action(&mut self.0.lock().unwrap())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry<Types>>> {
        Ok(self.with(|log| log.entries.range(range).map(|(_, it)| it.clone()).collect()))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Log;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        Ok(self.with(|log| LogState {
            last_purged_log_id: log.purged,
            last_log_id: log.entries.values().next_back().map(|it| it.log_id).or(log.purged),
        }))
    }

    async fn get_log_reader(&mut self) -> Log {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Stored<()> {
        self.with(|log| log.vote = Some(*vote));
        Ok(())
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u64>>> {
        Ok(self.with(|log| log.vote))
    }

    async fn save_committed(&mut self, id: Option<LogId<u64>>) -> Stored<()> {
        self.with(|log| log.committed = id);
        Ok(())
    }

    async fn read_committed(&mut self) -> Stored<Option<LogId<u64>>> {
        Ok(self.with(|log| log.committed))
    }

    async fn append<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Stored<()> {
        self.with(|log| log.entries.extend(entries.into_iter().map(|it| (it.log_id.index, it))));
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u64>) -> Stored<()> {
        self.with(|log| log.entries.retain(|index, _| *index < from.index));
        Ok(())
    }

    async fn purge(&mut self, last: LogId<u64>) -> Stored<()> {
        self.with(|log| log.entries.retain(|index, _| *index > last.index));
        self.with(|log| log.purged = Some(last));
        Ok(())
    }
}

/// It keeps nothing but snapshots, as openraft allows, and is never done writing one that it is sent.
#[derive(Clone, Default)]
pub struct Machine {
    applied: Option<LogId<u64>>,
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Machine;

    async fn applied_state(
        &mut self,
    ) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, EmptyNode>)> {
        Ok(Default::default())
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>>>(&mut self, entries: I) -> Stored<Vec<()>> {
        Ok(entries.into_iter().map(|entry| self.applied = Some(entry.log_id)).collect())
    }

    async fn get_snapshot_builder(&mut self) -> Machine {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Data> {
        Ok(Data::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<u64, EmptyNode>,
        data: Data,
    ) -> Stored<()> {
        INSTALLED.send_modify(|all| _ = all.insert(meta.snapshot_id.clone(), data.into_inner()));
        std::future::pending().await
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(None)
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let meta = SnapshotMeta { last_log_id: self.applied, ..SnapshotMeta::default() };
        Ok(Snapshot { meta, snapshot: Data::default() })
    }
}
