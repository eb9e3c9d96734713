//! Unbuffered links: a message passes only while both ends wait, as a data frame and a receipt.
//!
//! Frames travel as ordinary messages, so every fault on messages reaches them.

use std::fmt;
use std::task::Waker;

use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::history::{EventKind, Loss};
use crate::sim::data::Word;
use crate::sim::network::{Header, Parcel};
use crate::sim::world::World;

/// The name by which scripts match the frame that acknowledges a message.
pub(crate) const RECEIPT: &str = "Receipt";

/// When the two ends of a [rendezvous](crate::Node::offer) learn that it has succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rendezvous {
    /// Both succeed or neither does, and the receiver resumes first. No real link can promise this.
    #[default]
    Atomic,
    /// The receiver succeeds when the data arrives, and the sender when the receipt does.
    Handshake,
}

#[derive(Clone, Serialize, Deserialize)]
struct Frame {
    sender: u64,
    receiver: u64,
    is_receipt: bool,
    fingerprint: u64,
    #[serde(skip)]
    text: String,
}

impl Frame {
    fn parcel(self, from: NodeId, to: NodeId, word: Word) -> Box<Parcel> {
        let mut parcel = Parcel::new(from, to, word, self);
        parcel.header.is_frame = true;
        parcel
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_receipt { RECEIPT } else { &self.text })
    }
}

pub(in crate::sim) struct Offer {
    pub parcel: Box<Parcel>,
    /// Its data frame has left. If that is lost, the offer is never taken.
    pub is_sent: bool,
}

/// One task's wait to send, to receive, or for whichever of the two comes first.
pub(in crate::sim) struct Wait {
    pub id: u64,
    pub node: NodeId,
    pub offer: Option<Offer>,
    /// The wait that frames are passing to or from. Meanwhile this one can meet no other.
    pub partner: Option<u64>,
    /// The message that it is to get, with the header of its data frame once that has come.
    pub incoming: Option<Box<Parcel>>,
    pub is_met: bool,
    pub waker: Waker,
}

#[derive(Default)]
pub(in crate::sim) struct Meetings {
    pub waits: Vec<Wait>,
    last_id: u64,
}

impl Meetings {
    pub fn get(&mut self, id: u64) -> Option<&mut Wait> {
        self.waits.iter_mut().find(|wait| wait.id == id)
    }

    pub fn open(&mut self, node: NodeId, parcel: Option<Box<Parcel>>) -> u64 {
        self.last_id += 1;
        self.waits.push(Wait {
            id: self.last_id,
            node,
            offer: parcel.map(|parcel| Offer { parcel, is_sent: false }),
            partner: None,
            incoming: None,
            is_met: false,
            waker: Waker::noop().clone(),
        });
        self.announce(self.last_id);
        self.last_id
    }

    /// Lets the addressee's tasks look at a wait's offer.
    fn announce(&mut self, id: u64) {
        let to = self.get(id).and_then(|wait| Some(wait.offer.as_ref()?.parcel.header.to));
        for wait in self.waits.iter().filter(|wait| Some(wait.node) == to) {
            wait.waker.wake_by_ref();
        }
    }

    fn meet(&mut self, id: u64) {
        if let Some(wait) = self.get(id) {
            wait.is_met = true;
            wait.waker.wake_by_ref();
        }
    }
}

impl World {
    /// Both ends wait, so the data frame leaves.
    pub(in crate::sim) fn engage(&mut self, sender: u64, receiver: u64) {
        let Some(Wait { offer: Some(offer), partner, .. }) = self.meetings.get(sender) else {
            return;
        };
        (offer.is_sent, *partner) = (true, Some(receiver));
        let (header, body) = (offer.parcel.header, &offer.parcel.body);
        let text = if self.recorder.is_traced { body.preview() } else { String::new() };
        let fingerprint = body.fingerprint();
        let incoming = body.copy(header);
        if let Some(wait) = self.meetings.get(receiver) {
            (wait.partner, wait.incoming) = (Some(sender), Some(incoming));
        }
        let frame = Frame { sender, receiver, is_receipt: false, fingerprint, text };
        self.send(frame.parcel(header.from, header.to, header.word));
    }

    pub(in crate::sim) fn take_frame(&mut self, parcel: &mut Parcel) {
        let header = parcel.header;
        let Some(frame) = parcel.message::<Frame>().take() else { return };
        let Frame { sender, receiver, is_receipt, .. } = frame;
        let is_atomic = self.settings.rendezvous == Some(Rendezvous::Atomic);
        let (own, other) = if is_receipt { (sender, receiver) } else { (receiver, sender) };
        let awaited = self.meetings.get(own).filter(|it| it.partner == Some(other) && !it.is_met);
        let Some(wait) = awaited else {
            let Header { id, from, to, word, .. } = header;
            let why = Loss::Unawaited;
            return self.trace(Some(to), || EventKind::Lost {
                id,
                from,
                name: word.text.into(),
                why,
            });
        };
        if is_receipt {
            let data =
                self.meetings.get(receiver).and_then(|it| Some(it.incoming.as_ref()?.header));
            let data = data.filter(|_| is_atomic);
            if is_atomic {
                self.meetings.meet(receiver);
            }
            self.meetings.meet(sender);
            if let Some(data) = data {
                self.receive(data);
            }
            return self.receive(header);
        }
        if let Some(incoming) = &mut wait.incoming {
            incoming.header = header;
        }
        if !is_atomic {
            self.meetings.meet(receiver);
            self.receive(header);
        }
        if self.nodes[header.to.index()].is_up {
            let receipt = Frame { is_receipt: true, ..frame };
            self.send(receipt.parcel(header.to, header.from, Word::new(RECEIPT)));
        }
    }

    /// The wait is over: it was met, its timer fired, or its node crashed.
    pub(in crate::sim) fn withdraw(&mut self, id: u64, is_alive: bool) {
        let Some(position) = self.meetings.waits.iter().position(|it| it.id == id) else { return };
        let wait = self.meetings.waits.remove(position);
        if wait.is_met {
            return;
        }
        if let Some(partner) = wait.partner.and_then(|partner| self.meetings.get(partner))
            && !partner.is_met
        {
            (partner.partner, partner.incoming) = (None, None);
            partner.waker.wake_by_ref();
            let freed = partner.id;
            self.meetings.announce(freed);
        }
        if let Some(offer) = wait.offer.filter(|_| is_alive) {
            self.network.sent += u64::from(!offer.is_sent);
            let line = || format!("its offer of {} has failed", offer.parcel.body.preview());
            self.trace(Some(wait.node), || EventKind::Log(line()));
        }
    }
}
