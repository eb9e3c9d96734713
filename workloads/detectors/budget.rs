//! What a protocol may cost in signals.

use misrule::check::{Checker, Verdict};
use misrule::history::{EventKind, History};

pub const FORWARD: &str = "forward-probes";
pub const BACKWARD: &str = "backward-probes";
/// Questions and answers alike.
pub const CONFIRMATIONS: &str = "confirmations";

/// A run has at most `limit` notes of a topic. It examines those notes.
pub struct Budget {
    topic: &'static str,
    limit: usize,
}

impl Budget {
    pub fn new(topic: &'static str, limit: usize) -> Budget {
        Budget { topic, limit }
    }
}

impl Checker for Budget {
    fn property(&self) -> &str {
        self.topic
    }

    fn check(&self, history: &History) -> Verdict {
        let is_signal = |kind: &_| matches!(kind, EventKind::Note(topic, _) if topic == self.topic);
        let sent: Vec<_> = history.by_nodes().filter(|event| is_signal(event.2)).collect();
        let Some(&(excess, ..)) = sent.get(self.limit) else {
            return Verdict::Holds { examined: sent.len() as u64 };
        };
        let text =
            format!("{} {} were sent, past the limit of {}", sent.len(), self.topic, self.limit);
        Verdict::violated("too many", text, [excess])
    }
}
