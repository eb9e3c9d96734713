//! The two agreement algorithms, BG1 without signatures and BG2 with them, as one site sees them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use misrule::{Node, NodeId, Signature};
use serde::{Deserialize, Serialize};

/// What a missing value counts as.
const DEFAULT: i64 = 0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Oral(Claim),
    Signed(Claim),
}

/// That the first site of the path sent this value, which the others passed on in turn.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub value: i64,
    pub path: Vec<NodeId>,
    pub update: usize,
    pub round: usize,
    /// One for each site of the path, if it is signed.
    pub signatures: Vec<Signature>,
}

impl Message {
    pub fn claim(&mut self) -> &mut Claim {
        let (Message::Oral(claim) | Message::Signed(claim)) = self;
        claim
    }
}

impl Claim {
    /// What the signature at this place in the path covers.
    pub fn signed_at(&self, place: usize, signs_update: bool) -> impl Serialize + '_ {
        (signs_update.then_some(self.update), self.round, self.value, &self.path[..=place])
    }
}

/// The lower of the middle two, if their number is even.
pub fn median(mut values: Vec<i64>) -> i64 {
    values.sort_unstable();
    values[(values.len() - 1) / 2]
}

/// Each sender tells the audience its value, and all these agreements run at once.
#[derive(Clone)]
pub struct Round {
    pub senders: Vec<NodeId>,
    pub audience: Vec<NodeId>,
    /// How often a value is relayed, m. The round has one phase more.
    pub depth: usize,
    pub is_signed: bool,
}

pub struct Exchange<'a> {
    pub node: &'a Node<Message>,
    pub round: &'a Round,
    /// The update, and the round's place in it.
    pub place: (usize, usize),
    pub signs_update: bool,
    pub own: Option<i64>,
    /// The first oral value for each path.
    pub heard: BTreeMap<Vec<NodeId>, i64>,
    /// At most two signed values for each sender.
    pub accepted: BTreeMap<NodeId, Vec<Claim>>,
    /// One for each message of this phase.
    pub addressees: RefCell<Vec<NodeId>>,
}

impl Exchange<'_> {
    /// The audience that a path has yet to pass through, this site apart.
    fn beyond<'a>(&'a self, path: &'a [NodeId]) -> impl Iterator<Item = NodeId> + 'a {
        let audience = self.round.audience.iter().copied();
        audience.filter(move |site| *site != self.node.id() && !path.contains(site))
    }

    fn other_senders(&self) -> impl Iterator<Item = NodeId> {
        self.round.senders.iter().copied().filter(|sender| *sender != self.node.id())
    }

    pub fn send(&self, phase: usize) {
        let (update, round) = self.place;
        let claim = |value, path| Claim { value, path, update, round, signatures: Vec::new() };
        if phase == 1 {
            if let Some(value) = self.own {
                self.relay(claim(value, Vec::new()));
            }
            return;
        }
        if self.round.is_signed {
            let fresh = self.accepted.values().flatten().filter(|it| it.path.len() == phase - 1);
            for claim in fresh {
                self.relay(claim.clone());
            }
        } else if self.round.audience.contains(&self.node.id()) {
            let mut paths: Vec<_> = self.other_senders().map(|sender| vec![sender]).collect();
            for _ in 2..phase {
                paths = paths.iter().flat_map(|path| self.longer(path)).collect();
            }
            for path in paths {
                self.relay(claim(self.heard_by(&path), path));
            }
        }
    }

    fn longer<'a>(&'a self, path: &'a [NodeId]) -> impl Iterator<Item = Vec<NodeId>> + 'a {
        self.beyond(path).map(move |next| [path, &[next]].concat())
    }

    fn heard_by(&self, path: &[NodeId]) -> i64 {
        self.heard.get(path).copied().unwrap_or(DEFAULT)
    }

    fn relay(&self, mut claim: Claim) {
        claim.path.push(self.node.id());
        let addressees: Vec<_> = self.beyond(&claim.path).collect();
        if self.round.is_signed {
            let signature =
                self.node.sign(&claim.signed_at(claim.path.len() - 1, self.signs_update));
            claim.signatures.push(signature);
        }
        let wrap = if self.round.is_signed { Message::Signed } else { Message::Oral };
        self.addressees.borrow_mut().extend(&addressees);
        self.node.broadcast(addressees, wrap(claim));
    }

    /// Takes a claim of the current phase, unless it is malformed.
    pub fn receive(&mut self, from: NodeId, claim: Claim) {
        let path = &claim.path;
        let is_sound = |place: usize| match place {
            0 => self.round.senders.contains(&path[0]),
            _ => self.beyond(&path[..place]).any(|site| site == path[place]),
        };
        if path.last() != Some(&from) || !(0..path.len()).all(is_sound) {
            return;
        }
        if !self.round.is_signed {
            self.heard.entry(claim.path).or_insert(claim.value);
            return;
        }
        let is_genuine = |place: usize| {
            let data = claim.signed_at(place, self.signs_update);
            claim.signatures.get(place).is_some_and(|it| self.node.verify(path[place], &data, *it))
        };
        if claim.signatures.len() == path.len() && (0..path.len()).all(is_genuine) {
            let known = self.accepted.entry(path[0]).or_default();
            if known.len() < 2 && known.iter().all(|it| it.value != claim.value) {
                known.push(claim);
            }
        }
    }

    /// The median of what each sender is agreed to have sent.
    pub fn result(&self) -> i64 {
        let of_sender = |sender| match self.accepted.get(&sender).map(Vec::as_slice) {
            _ if !self.round.is_signed => self.fold(&[sender]),
            Some([only]) => only.value,
            _ => DEFAULT,
        };
        median(self.other_senders().map(of_sender).chain(self.own).collect())
    }

    fn fold(&self, path: &[NodeId]) -> i64 {
        if path.len() > self.round.depth {
            return self.heard_by(path);
        }
        median(self.longer(path).map(|it| self.fold(&it)).chain([self.heard_by(path)]).collect())
    }
}
