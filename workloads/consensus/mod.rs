//! Replicated key-value stores on other people's consensus libraries, unmodified.

mod kv;
mod paxos;
mod paxos_storage;
#[cfg(feature = "raft")]
mod raft_codec;
#[cfg(feature = "raft")]
mod raft_kv;

use misrule::Catalogue;

pub fn register(catalogue: &mut Catalogue) {
    catalogue.add(
        "paxos-kv",
        "A key-value store on the omnipaxos crate",
        paxos::PaxosKv::default(),
    );
    #[cfg(feature = "raft")]
    catalogue.add("raft-kv", "A key-value store on the raft crate", raft_kv::RaftKv::default());
}
