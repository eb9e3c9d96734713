//! A site's way from crashed to operational, under the guard of its neighbours.

use super::links::{Link, LinkState};
use super::site::{DELTA, Delivery, Site};
use super::views::Views;
use super::wire::{Body, Message, News};
use super::{Bug, Layer, RECOVERIES, ROUNDS, SELF_CRASHED};

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// Looking for an operational neighbour.
    Crashed,
    /// Synchronising with each in turn, and asking it to be a guard.
    Sync,
    Pause(Stage),
    Operational,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// Making its links known. It may be in a minority of its own view meanwhile.
    Linking,
    Announcing,
    Leaving {
        is_released: bool,
    },
}

impl State {
    /// Whether the site keeps its views, and reports its links.
    pub fn is_informed(self) -> bool {
        matches!(self, State::Pause(_) | State::Operational)
    }
}

/// A guard names its wards in each answer, so that no broadcast ends without having reached them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Guard {
    #[default]
    None,
    Asked,
    Guarding,
    Leaving,
}

#[derive(Clone, Copy)]
pub enum GuardMessage {
    Entering,
    Guarding,
    Leaving,
    Released,
}

impl Site {
    pub fn crash(&mut self) {
        self.node.sometimes(SELF_CRASHED, true);
        self.state = State::Crashed;
        for link in self.links.values_mut() {
            _ = link.reset();
        }
        self.views.forget_suspects();
        self.broadcasts.clear();
        self.inbox.clear();
        if let Some(file) = &mut self.file {
            file.stop(&self.node);
        }
        self.publish();
    }

    pub fn report(&mut self) {
        if self.state.is_informed() {
            let arcs = self.links.iter().map(|(&other, link)| (other, link.is_synced()));
            self.flood(Body::Report(arcs.collect()));
        }
    }

    pub fn on_link_lost(&mut self, other: usize, was_ward: bool) {
        // The ward may not know yet, and its clock can be Δ ahead.
        if was_ward {
            self.hold_past(self.clock + DELTA);
        }
        self.inbox.retain(|(_, it)| !matches!(it, Delivery::Guard(from, _) if *from == other));
        self.broadcasts.retain(|_, broadcast| !broadcast.is_about(other));
        self.report();
    }

    pub fn poll_neighbours(&mut self) {
        let unsynced = self.neighbours(|link| link.state == LinkState::Unsynced);
        if self.state == State::Crashed {
            for other in unsynced {
                self.ask_status(other);
            }
        }
    }

    pub fn ask_status(&mut self, other: usize) {
        if !self.state.is_informed() {
            self.send(other, Message::StatusRequest);
        }
    }

    pub fn on_status_request(&mut self, from: usize) {
        if self.state == State::Operational {
            self.send(from, Message::Operational);
        }
    }

    pub fn on_operational_neighbour(&mut self, from: usize) {
        if self.state == State::Crashed {
            self.couple_clock();
            (self.state, self.rounds) = (State::Sync, 0);
            self.views = Views::new(&self.graph);
            self.take_own_arcs_down();
        }
        let link = self.link(from);
        link.syncing.has_turn = !link.is_synced();
    }

    pub fn take_own_arcs_down(&mut self) {
        let now = self.tick();
        for other in self.neighbours(|_| true) {
            self.views.own.update((self.me, other), false, now);
        }
    }

    pub fn ask_guard(&mut self, other: usize) {
        if self.state == State::Sync {
            self.link(other).guard = Guard::Asked;
            self.send_stamped(other, Message::EnteringPause);
        }
    }

    pub fn on_guard_message(&mut self, from: usize, message: GuardMessage) {
        match message {
            GuardMessage::Entering => {
                self.link(from).is_ward = true;
                self.send_stamped(from, Message::EnteringAck);
            }
            GuardMessage::Guarding => self.link(from).guard = Guard::Guarding,
            GuardMessage::Leaving => {
                self.link(from).is_ward = false;
                self.send_stamped(from, Message::LeavingAck);
            }
            GuardMessage::Released => {
                self.link(from).guard = Guard::None;
                self.state = State::Pause(Stage::Leaving { is_released: true });
            }
        }
    }

    fn enter_pause(&mut self) {
        let now = self.tick();
        self.state = State::Pause(Stage::Linking);
        self.views.trust_all(now);
        let now = self.tick();
        for other in self.neighbours(|link| !link.is_synced()) {
            self.views.others.update((self.me, other), false, now);
        }
    }

    pub fn leave_pause(&mut self) {
        self.state = State::Pause(Stage::Leaving { is_released: false });
        for guard in self.neighbours(|link| link.guard == Guard::Guarding) {
            self.link(guard).guard = Guard::Leaving;
            self.send_stamped(guard, Message::LeavingPause);
        }
        if self.settings.bug == Some(Bug::NoRelease) {
            self.state = State::Operational;
        }
    }

    pub fn continue_recovery(&mut self) {
        self.continue_syncing();
        let has_turn = |link: &Link| link.syncing.has_turn || link.is_taking_turn();
        if self.state == State::Sync && !self.links.values().any(has_turn) {
            self.enter_pause();
        }
        if self.state.is_informed() && self.layer != Layer::Clock {
            self.announce_links();
            self.continue_broadcasts();
        }
        let is_guarded = self.links.values().any(|link| link.guard != Guard::None);
        match self.state {
            State::Pause(Stage::Leaving { is_released: true }) if !is_guarded => {
                self.tick();
                self.state = State::Operational;
                self.node.count(RECOVERIES, 1);
                self.node.count(ROUNDS, self.rounds);
            }
            State::Pause(_) if !is_guarded => self.crash(),
            State::Pause(Stage::Linking)
                if self.broadcasts.is_empty() && self.unannounced_links().is_empty() =>
            {
                self.state = State::Pause(Stage::Announcing);
                self.test_self();
                if self.state != State::Crashed {
                    self.broadcast(News::SiteUp, self.rounds + 1);
                }
            }
            _ => {}
        }
    }
}
