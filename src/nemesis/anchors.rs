//! Naming a schedule's steps and messages by when they come, and not by how many came before.
//!
//! A stored fault strikes "the 40th heartbeat". Without an earlier fault there may be one heartbeat more,
//! so that every later fault hits another and the failure is lost. "The first heartbeat from 2 s on" stays put.

use serde::{Deserialize, Serialize};

use super::amount::{Nth, Range, Span};
use super::fault::Fault;
use super::schedule::Schedule;
use crate::Time;

/// A step or message, as the nth of its sort from a time on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Anchor {
    from: Time,
    nth: u64,
}

/// When the steps or messages of one sort have come.
#[derive(Clone, Copy, Default)]
pub(super) struct Rhythm {
    /// The instant before the latest.
    before: Time,
    latest: Time,
    at_latest: u64,
    pub count: u64,
}

impl Rhythm {
    pub fn beat(&mut self, now: Time) -> Rhythm {
        if now > self.latest {
            (self.before, self.latest, self.at_latest) = (self.latest, now, 0);
        }
        (self.at_latest, self.count) = (self.at_latest + 1, self.count + 1);
        *self
    }

    /// Of the latest. It starts half way from the one before, so that either can move a little.
    pub fn anchor(self) -> Option<Anchor> {
        let from = Time::from_nanos(self.before.as_nanos().midpoint(self.latest.as_nanos()));
        (from > self.before).then_some(Anchor { from, nth: self.at_latest })
    }
}

impl Schedule {
    /// The faults that changed anything. They give the same run as the script's.
    pub fn anchored_faults(&self) -> Vec<Fault> {
        let faults = self.script.faults.iter().zip(&self.anchors).zip(&self.effective);
        let anchored = |(fault, anchor): (&Fault, &Option<Anchor>)| {
            let mut fault = fault.clone();
            if let Some(Anchor { from, nth }) = *anchor {
                fault.at = Some(Span::of_nanos(from.as_nanos()));
                *fault.count_mut() = Some(Range::exactly(Nth::Count(nth as i64)));
            }
            fault
        };
        faults.filter(|(_, is_effective)| **is_effective).map(|(it, _)| anchored(it)).collect()
    }
}
