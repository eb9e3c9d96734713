//! What sites say to each other.

use serde::{Deserialize, Serialize};

use super::file::FileMessage;

/// Logical time, in millionths of a second.
pub type Ticks = u64;
/// One direction of a link.
pub type Arc = (usize, usize);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Header {
    /// Which synchronisation of the link it belongs to.
    pub session: Ticks,
    pub sequence: u64,
    pub stamp: Ticks,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// The link monitor's sign of life, with how many stamped messages came before it.
    Probe {
        session: Option<Ticks>,
        sent: u64,
        is_operational: bool,
    },
    MyTimeIs {
        stamp: Ticks,
        is_operational: bool,
    },
    Synced {
        session: Ticks,
        stamp: Ticks,
    },
    TooFar(Ticks),
    TimeRequest(Header),
    TimeSignal(Header),
    Report(Header, Flood),
    Routed(Header, Flood),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flood {
    pub origin: usize,
    pub stamp: Ticks,
    pub hops: u64,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    /// Each neighbour, and whether the link to it is synchronised.
    Report(Vec<(usize, bool)>),
    Broadcast(Ticks, News),
    Ack {
        to: usize,
        id: Ticks,
        down: Vec<(Arc, Ticks)>,
        wards: Vec<usize>,
    },
    File(FileMessage),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    LinkUp { neighbour: usize, time: Ticks },
    LinkSafe { neighbour: usize, time: Ticks, down: Vec<(Arc, Ticks)> },
    SiteUp,
}
