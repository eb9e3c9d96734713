//! Isolation levels, after Adya's "Weak Consistency" and Daudjee and Salem's session guarantees.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// How far transactions are kept apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Isolation {
    /// No cycle of writes (G0), and no value read twice over or never written.
    ReadUncommitted,
    /// Also no read of aborted or intermediate writes, and no cycle of reads and writes (G1).
    ReadCommitted,
    /// Also no cycle with a missed write (G2-item). Without predicates, this is serializable.
    RepeatableRead,
    /// Each transaction reads one snapshot, and no two that overlap write the same key.
    SnapshotIsolation,
    /// Some serial order explains every read.
    Serializable,
    /// That order also keeps the order of each process.
    StrongSessionSerializable,
    /// Snapshot isolation in which a snapshot holds all that ended before it began.
    StrongSnapshotIsolation,
    /// Some serial order explains every read and keeps real time.
    #[default]
    StrictSerializable,
}

/// What a level demands of the data, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Strength {
    Uncommitted,
    Committed,
    Snapshot,
    Serial,
}

/// Which outside order a level keeps, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timing {
    None,
    Process,
    Realtime,
}

/// The least that a level must demand to forbid an anomaly.
pub(super) type Demand = (Strength, Timing);

impl Isolation {
    pub(super) fn demand(self) -> Demand {
        match self {
            Isolation::ReadUncommitted => (Strength::Uncommitted, Timing::None),
            Isolation::ReadCommitted => (Strength::Committed, Timing::None),
            Isolation::SnapshotIsolation => (Strength::Snapshot, Timing::None),
            Isolation::RepeatableRead | Isolation::Serializable => (Strength::Serial, Timing::None),
            Isolation::StrongSessionSerializable => (Strength::Serial, Timing::Process),
            Isolation::StrongSnapshotIsolation => (Strength::Snapshot, Timing::Realtime),
            Isolation::StrictSerializable => (Strength::Serial, Timing::Realtime),
        }
    }

    pub(super) fn forbids(self, (strength, timing): Demand) -> bool {
        self.demand().0 >= strength && self.demand().1 >= timing
    }
}

impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}
