//! The timed protocols by themselves, with actions that only take time.

use std::time::Duration;

use misrule::history::Vote;
use misrule::{Cluster, Node, Workload};
use serde::{Deserialize, Serialize};

use super::block::{Block, Message, TimedAction};
use super::timing::{Protocol, Timing};
use crate::commit::site::Stance;
use crate::{ms, require};

/// In the lists of times, the last stands for the participants that are left out.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plain {
    participants: usize,
    /// The participants' votes; the caller has none. Those left out vote yes.
    votes: Vec<Stance>,
    vote_times: Vec<Duration>,
    action_times: Vec<Duration>,
    #[serde(flatten)]
    timing: Timing,
}

impl Plain {
    pub fn new(protocol: Protocol) -> Plain {
        let (vote_times, action_times) = (vec![ms(20)], vec![ms(10)]);
        Plain {
            participants: 3,
            votes: Vec::new(),
            vote_times,
            action_times,
            timing: Timing::new(protocol),
        }
    }

    fn block(&self) -> Block {
        let (timing, participants) = (self.timing.clone(), self.participants);
        Block {
            timing,
            participants,
            roles: ["caller", "participant"],
            action: Box::new(self.clone()),
        }
    }
}

fn time_at(times: &[Duration], position: usize) -> Duration {
    times.get(position).or(times.last()).copied().unwrap_or_default()
}

impl TimedAction for Plain {
    fn duration(&self, position: usize) -> Duration {
        time_at(&self.action_times, position)
    }

    fn vote_time(&self, position: usize) -> Duration {
        time_at(&self.vote_times, position)
    }

    fn vote(&self, node: &Node<Message>) -> Vote {
        self.votes.get(node.position()).map_or(Vote::Yes, |stance| stance.vote(node))
    }
}

impl Workload for Plain {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        let listed = self.votes.len().max(self.vote_times.len()).max(self.action_times.len());
        self.block().validate()?;
        require(listed <= self.participants, "a list has more entries than there are participants")
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        self.block().build(cluster);
    }
}
