//! x
mod campaign;
pub mod check;
pub mod cli;
mod engine;
mod error;
mod files;
pub mod history;
mod nemesis;
mod random;
mod report;
mod roster;
mod sim;
mod time;

pub use campaign::Catalogue;
pub use engine::Engine;
pub use error::Error;
pub use nemesis::Script;
pub use roster::{Group, NodeId, Roster};
pub use sim::{
    Cluster, Crashes, Data, Disk, DiskError, Exit, Incoming, Invocation, Link, Node, Result,
    Workload,
};
pub use time::Time;
