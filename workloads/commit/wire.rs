//! How a protocol's messages travel: bare, or with the number of their transaction.

use std::fmt;

use misrule::{Cluster, Data};
use serde::{Deserialize, Serialize};

use super::line::Signal;
use super::{extended, three_phase, two_phase};

/// A cluster's message type, which can carry a protocol's messages of type `T`.
pub trait Wire<T>: Data {
    fn wrap(txn: u64, message: T) -> Self;

    /// The message, if it belongs to this transaction.
    fn open(&self, txn: u64) -> Option<T>;
}

/// A message of any of the protocols, for systems with several transactions or a choice of protocol.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Tagged {
    pub txn: u64,
    pub body: Body,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Body {
    Signal(Signal),
    TwoPhase(two_phase::Message),
    Extended(extended::Message),
    ThreePhase(three_phase::Message),
}

macro_rules! wires {
    ($($variant:ident($message:ty)),*) => {
        $(
            impl Wire<$message> for $message {
                fn wrap(_: u64, message: $message) -> Self {
                    message
                }

                fn open(&self, _: u64) -> Option<$message> {
                    Some(*self)
                }
            }

            impl Wire<$message> for Tagged {
                fn wrap(txn: u64, message: $message) -> Self {
                    Tagged { txn, body: Body::$variant(message) }
                }

                fn open(&self, txn: u64) -> Option<$message> {
                    match self.body {
                        Body::$variant(message) if self.txn == txn => Some(message),
                        _ => None,
                    }
                }
            }
        )*

        impl fmt::Debug for Tagged {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.body {
                    $(Body::$variant(message) => write!(f, "{message:?} #{}", self.txn),)*
                }
            }
        }
    };
}

wires!(
    Signal(Signal),
    TwoPhase(two_phase::Message),
    Extended(extended::Message),
    ThreePhase(three_phase::Message)
);

/// The signals come first, in the order of their variants.
const NAMES: &[&str] = &[
    "Ready",
    "Start",
    "Yes",
    "No",
    "Commit",
    "Abort",
    "Ack",
    "Query",
    "Precommit",
    "Retreat",
    "Poll",
    "State",
    "Recovering",
];

impl Tagged {
    /// Lets scripts name a message by its protocol's word for it.
    pub fn name_in(cluster: &mut Cluster<Tagged>) {
        cluster.name_messages(NAMES, |tagged| {
            if let Body::Signal(signal) = tagged.body {
                return NAMES[signal as usize];
            }
            let text = format!("{tagged:?}");
            NAMES.iter().find(|name| text.starts_with(**name)).expect("every message is listed")
        });
    }
}
