//! The shape of an anomaly, for reports to draw.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Time;

/// Why a history is wrong. Each operation is named by the index of its invocation among the events.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Evidence {
    /// No legal order of the operations gets past one of them.
    Order {
        /// The last few operations of the longest legal order, first to last.
        legal: Vec<usize>,
        /// The operation that cannot follow.
        stuck: usize,
    },
    /// Transactions that must each come before the next, and the last before the first.
    Cycle(Vec<Dependency>),
    /// An operation had not succeeded in time.
    Overdue {
        /// The operation.
        invoked: usize,
        /// When it was due.
        due: Time,
    },
}

/// One edge of a cycle: why a transaction must come before another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dependency {
    /// The earlier transaction.
    pub from: usize,
    /// The later one.
    pub to: usize,
    /// The sort of reason.
    pub kind: DependencyKind,
    /// The reason, with its key and value.
    pub explanation: String,
}

/// The sorts of dependency. They print as `ww`, `wr`, `rw`, `process` and `realtime`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DependencyKind {
    /// The later wrote over the earlier's write.
    WriteWrite,
    /// The later read the earlier's write.
    WriteRead,
    /// The earlier's read missed the later's write.
    ReadWrite,
    /// One process ran both, in this order.
    Process,
    /// The earlier ended before the later began.
    Realtime,
}

impl fmt::Display for DependencyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            DependencyKind::WriteWrite => "ww",
            DependencyKind::WriteRead => "wr",
            DependencyKind::ReadWrite => "rw",
            DependencyKind::Process => "process",
            DependencyKind::Realtime => "realtime",
        })
    }
}

impl Evidence {
    /// The same evidence, for a history whose events are numbered otherwise.
    #[must_use]
    pub fn renumbered(mut self, new_index: impl Fn(usize) -> usize) -> Evidence {
        match &mut self {
            Evidence::Order { legal, stuck } => {
                for event in legal.iter_mut().chain([stuck]) {
                    *event = new_index(*event);
                }
            }
            Evidence::Overdue { invoked, .. } => *invoked = new_index(*invoked),
            Evidence::Cycle(edges) => {
                for edge in edges {
                    (edge.from, edge.to) = (new_index(edge.from), new_index(edge.to));
                }
            }
        }
        self
    }
}
