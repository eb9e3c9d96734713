//! Bringing the clocks at the ends of a working link within Δ, so that it may carry stamped messages.

use misrule::Time;

use super::links::{LEAD, Link, LinkState};
use super::recovery::{Guard, State};
use super::site::{RESEND, Site};
use super::wire::{Message, Ticks};

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The clock must pass this before the next try.
    Behind(Ticks),
    Asked,
    Offered,
}

#[derive(Default)]
pub struct Syncing {
    attempt: Option<(Step, Time)>,
    /// The neighbour wants the time once the clock has passed this.
    owed: Option<Ticks>,
    /// Whether the neighbour has said that it is operational, and its turn is not over.
    pub has_turn: bool,
}

impl Link {
    fn is_at(&self, step: Step) -> bool {
        self.syncing.attempt.is_some_and(|attempt| attempt.0 == step)
    }

    /// Whether a site in the sync state is still dealing with this neighbour.
    pub fn is_taking_turn(&self) -> bool {
        self.syncing.attempt.is_some() || self.guard == Guard::Asked
    }
}

impl Site {
    pub fn continue_syncing(&mut self) {
        for other in self.neighbours(|link| link.state == LinkState::Unsynced) {
            let clock = self.clock;
            if self.link(other).syncing.owed.take_if(|owed| clock > *owed).is_some() {
                self.send(other, Message::TimeIs(clock));
            }
            let is_due = match self.links[&other].syncing.attempt {
                Some((Step::Behind(time), _)) => clock > time,
                Some(_) => false,
                None => self.starts_syncing(other),
            };
            if is_due {
                self.take_step(other, Step::Asked);
                self.send(other, Message::MyTimeIs(clock));
            }
        }
    }

    fn starts_syncing(&self, other: usize) -> bool {
        match self.state {
            State::Crashed => false,
            State::Sync => {
                self.links[&other].syncing.has_turn
                    && !self.links.values().any(Link::is_taking_turn)
            }
            State::Pause(_) => true,
            // If both ends started, each could undo the other's attempt again and again.
            State::Operational => self.me < other,
        }
    }

    /// Only operational sites answer, so an attempt may get no reply.
    pub fn give_up_syncing(&mut self) {
        let now = self.node.monotonic();
        for Link { syncing, .. } in self.links.values_mut() {
            if syncing.attempt.take_if(|attempt| now.since(attempt.1) >= RESEND).is_some() {
                syncing.has_turn = false;
            }
        }
    }

    fn take_step(&mut self, other: usize, step: Step) {
        self.link(other).syncing.attempt = Some((step, self.node.monotonic()));
    }

    pub fn on_syncing(&mut self, from: usize, message: &Message) {
        let (link, clock) = (&self.links[&from], self.clock);
        let answers = self.state == State::Operational;
        let is_close = |time: Ticks| clock.abs_diff(time) < LEAD;
        match *message {
            Message::MyTimeIs(_) if link.is_synced() => self.break_link(from),
            Message::MyTimeIs(time) if answers => {
                self.advance_past(time);
                self.link(from).syncing.owed = Some(time);
            }
            Message::TimeIs(time) if link.is_at(Step::Asked) && is_close(time) => {
                self.take_step(from, Step::Offered);
                self.send(from, Message::Synched(clock));
            }
            Message::TimeIs(time) if link.is_at(Step::Asked) => self.try_again(from, time),
            Message::Synched(time) if answers && !link.is_synced() => {
                if is_close(time) {
                    self.synchronise(from, time);
                    self.send(from, Message::SynchAck(clock));
                } else {
                    self.advance_past(time);
                    self.send(from, Message::SynchNack(clock));
                }
            }
            Message::SynchAck(time) if link.is_at(Step::Offered) && is_close(time) => {
                self.synchronise(from, time);
                self.ask_guard(from);
            }
            Message::SynchAck(time) | Message::SynchNack(time) if link.is_at(Step::Offered) => {
                self.try_again(from, time);
            }
            _ => {}
        }
    }

    fn try_again(&mut self, other: usize, theirs: Ticks) {
        self.advance_past(theirs);
        self.take_step(other, Step::Behind(theirs));
    }

    fn synchronise(&mut self, other: usize, theirs: Ticks) {
        let link = self.link(other);
        (link.state, link.latest, link.syncing) = (LinkState::Synced, theirs, Syncing::default());
        self.advance_past(theirs);
    }
}
