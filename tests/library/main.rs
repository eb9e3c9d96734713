//! The public API, driven by small clusters that each test builds.

mod disk_faults;
mod message_faults;
mod misbehaviour;
mod node_faults;
mod probe;
