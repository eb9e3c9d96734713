//! Replicated key-value stores on other people's consensus libraries, unmodified.

mod kv;
mod paxos;
mod paxos_storage;

use misrule::Catalogue;

pub fn register(catalogue: &mut Catalogue) {
    catalogue.add(
        "paxos-kv",
        "A key-value store on the omnipaxos crate",
        paxos::PaxosKv::default(),
    );
}
