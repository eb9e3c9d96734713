//! omnipaxos's storage, in memory.

use omnipaxos::ballot_leader_election::Ballot;
use omnipaxos::storage::{NoSnapshot, StopSign, Storage, StorageResult};

use crate::Proposal;

#[derive(Default)]
pub struct Memory {
    log: Vec<Proposal>,
    promise: Option<Ballot>,
    accepted: Option<Ballot>,
    decided: u64,
}

fn unused() -> StorageResult<()> {
    Err("this log neither compacts nor reconfigures".into())
}

impl Storage<Proposal> for Memory {
    fn append_entry(&mut self, entry: Proposal) -> StorageResult<u64> {
        self.append_entries(vec![entry])
    }

    fn append_entries(&mut self, entries: Vec<Proposal>) -> StorageResult<u64> {
        self.log.extend(entries);
        self.get_log_len()
    }

    fn append_on_prefix(&mut self, kept: u64, entries: Vec<Proposal>) -> StorageResult<u64> {
        self.log.truncate(kept as usize);
        self.append_entries(entries)
    }

    fn get_entries(&self, from: u64, to: u64) -> StorageResult<Vec<Proposal>> {
        Ok(self.log.get(from as usize..to as usize).unwrap_or_default().to_vec())
    }

    fn get_suffix(&self, from: u64) -> StorageResult<Vec<Proposal>> {
        self.get_entries(from, self.log.len() as u64)
    }

    fn get_log_len(&self) -> StorageResult<u64> {
        Ok(self.log.len() as u64)
    }

    fn set_promise(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.promise = Some(ballot);
        Ok(())
    }

    fn get_promise(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.promise)
    }

    fn set_accepted_round(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.accepted = Some(ballot);
        Ok(())
    }

    fn get_accepted_round(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.accepted)
    }

    fn set_decided_idx(&mut self, index: u64) -> StorageResult<()> {
        self.decided = index;
        Ok(())
    }

    fn get_decided_idx(&self) -> StorageResult<u64> {
        Ok(self.decided)
    }

    fn set_stopsign(&mut self, stopsign: Option<StopSign>) -> StorageResult<()> {
        stopsign.map_or(Ok(()), |_| unused())
    }

    fn get_stopsign(&self) -> StorageResult<Option<StopSign>> {
        Ok(None)
    }

    fn trim(&mut self, _: u64) -> StorageResult<()> {
        unused()
    }

    fn set_compacted_idx(&mut self, _: u64) -> StorageResult<()> {
        unused()
    }

    fn get_compacted_idx(&self) -> StorageResult<u64> {
        Ok(0)
    }

    fn set_snapshot(&mut self, _: Option<NoSnapshot>) -> StorageResult<()> {
        unused()
    }

    fn get_snapshot(&self) -> StorageResult<Option<NoSnapshot>> {
        Ok(None)
    }
}
