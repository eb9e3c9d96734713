//! Holding a world's time back to the pace of real time.

use std::time::{Duration, Instant};

use crate::Time;

/// How far the world may fall behind and still make up for it by hurrying.
const LAG_MAX: Duration = Duration::from_millis(10);

/// A stall of the whole process is not made up for, and so never looks like a late node.
pub(crate) struct Pacer {
    /// When the world's time was zero, had it never stalled.
    origin: Instant,
}

impl Pacer {
    pub fn start() -> Pacer {
        Pacer { origin: Instant::now() }
    }

    /// Returns once the world may move on to `time`.
    pub fn wait_until(&mut self, time: Time) {
        let (due, now) = (self.origin + time.since(Time::ZERO), Instant::now());
        match due.checked_duration_since(now) {
            Some(early) => std::thread::sleep(early),
            None => self.origin += (now - due).saturating_sub(LAG_MAX),
        }
    }
}
