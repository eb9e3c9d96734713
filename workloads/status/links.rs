//! Links between neighbours: monitoring, synchronising, time signals and floods.

use misrule::Time;

use super::site::{DELTA, Site, State};
use super::wire::{Body, Flood, Header, Message, Ticks};
use super::{Layer, PROMPT_REPORTS};
use crate::ms;

#[derive(Default)]
pub struct Link {
    /// Set while the link is synchronised.
    pub session: Option<Ticks>,
    /// The neighbour's largest stamp.
    pub latest: Ticks,
    /// Whether the neighbour is recovering under this site's guard.
    pub is_ward: bool,
    /// Whether the other sites have yet to be told that the link is back.
    pub is_news: bool,
    proposed: Option<Ticks>,
    heard: Option<Time>,
    sent: u64,
    received: u64,
    /// The clock when this site last asked for a time signal.
    asked: Option<Ticks>,
    /// The neighbour wants a signal once the clock has passed this.
    owed: Option<Ticks>,
}

impl Link {
    pub fn new(session: Option<Ticks>, now: Time) -> Link {
        Link { session, heard: Some(now), ..Link::default() }
    }
}

impl Site {
    fn send(&self, to: usize, message: Message) {
        self.node.send(self.node.group().at(to), message);
    }

    fn send_stamped(&mut self, to: usize, message: impl FnOnce(Header) -> Message) {
        let Some(link) = self.links.get_mut(&to) else { return };
        let Some(session) = link.session else { return };
        link.sent += 1;
        let header = Header { session, sequence: link.sent, stamp: self.clock };
        self.send(to, message(header));
    }

    pub fn neighbours(&self, wanted: impl Fn(&Link) -> bool) -> Vec<usize> {
        self.links.iter().filter(|(_, link)| wanted(link)).map(|(other, _)| *other).collect()
    }

    pub fn monitor_links(&mut self) {
        let is_slow = self.settings.slow_site == Some(self.me + 1);
        let (now, patience) = (self.node.monotonic(), ms(if is_slow { 20_000 } else { 2_500 }));
        for other in self.neighbours(|link| link.heard.is_some_and(|it| now.since(it) > patience)) {
            self.break_link(other);
        }
        let is_operational = self.state == State::Operational;
        for (&other, link) in &self.links {
            let session = link.session.or(link.proposed);
            self.send(other, Message::Probe { session, sent: link.sent, is_operational });
        }
    }

    fn break_link(&mut self, other: usize) {
        let link = self.links.insert(other, Link::default()).unwrap_or_default();
        if link.session.is_some() {
            if link.is_ward {
                self.hold_past(self.clock + DELTA);
            }
            self.broadcasts.retain(|_, broadcast| !broadcast.is_about(other));
            self.report();
        }
    }

    pub fn report(&mut self) {
        let arcs = self.links.iter().map(|(&other, link)| (other, link.session.is_some()));
        self.flood(Body::Report(arcs.collect()));
    }

    pub fn on_message(&mut self, from: usize, message: Message) {
        let is_operational = self.state == State::Operational;
        let Some(link) = self.links.get_mut(&from) else { return };
        match message {
            Message::Probe { session, sent, is_operational: peer_is } if link.session.is_some() => {
                link.heard = Some(self.node.monotonic());
                link.is_ward &= !peer_is;
                if session != link.session || sent != link.received && !self.settings.silent_loss {
                    self.break_link(from);
                }
            }
            // Of two operational ends the lower starts, or each would undo the other's attempt.
            Message::Probe { is_operational: true, .. } if !is_operational || self.me < from => {
                self.clock += 1;
                link.proposed = Some(self.clock);
                self.send(from, Message::MyTimeIs { stamp: self.clock, is_operational });
            }
            Message::MyTimeIs { .. } if link.session.is_some() => self.break_link(from),
            Message::MyTimeIs { stamp, is_operational: peer_is } if is_operational => {
                self.advance_past(stamp);
                if self.clock.abs_diff(stamp) < DELTA / 2 {
                    self.synchronise(from, stamp, stamp, !peer_is);
                    let (session, stamp) = (stamp, self.tick());
                    self.send(from, Message::Synced { session, stamp });
                } else {
                    self.send(from, Message::TooFar(self.clock));
                }
            }
            Message::Synced { session, stamp } if link.proposed == Some(session) => {
                link.proposed = None;
                self.advance_past(stamp);
                if self.clock.abs_diff(stamp) < DELTA / 2 {
                    self.synchronise(from, session, stamp, false);
                }
            }
            Message::TooFar(stamp) => self.advance_past(stamp),
            Message::TimeRequest(header) if self.accept(from, header) => {
                self.links.entry(from).or_default().owed = Some(header.stamp);
                // Sites that all wait at one ceiling would deadlock without this first answer.
                if self.clock <= header.stamp {
                    self.send_stamped(from, Message::TimeSignal);
                }
            }
            Message::TimeSignal(header) => _ = self.accept(from, header),
            Message::Report(header, flood) | Message::Routed(header, flood)
                if self.accept(from, header) =>
            {
                self.on_flood(from, header.stamp, Flood { hops: flood.hops + 1, ..flood });
            }
            _ => {}
        }
    }

    fn synchronise(&mut self, other: usize, session: Ticks, latest: Ticks, is_ward: bool) {
        let (link, is_news) =
            (Link::new(Some(session), self.node.monotonic()), self.layer != Layer::Clock);
        self.links.insert(other, Link { latest, is_ward, is_news, ..link });
        if self.state == State::Crashed {
            self.enter_pause();
        }
    }

    fn accept(&mut self, from: usize, header: Header) -> bool {
        let link = self.links.entry(from).or_default();
        if link.session != Some(header.session) || header.sequence <= link.received {
            return false;
        }
        // A lost report must not be followed by stamps that let the clock run on.
        if header.sequence > link.received + 1 && !self.settings.silent_loss {
            self.break_link(from);
            return false;
        }
        (link.received, link.latest) = (header.sequence, header.stamp);
        self.advance_past(header.stamp);
        true
    }

    /// Answers the time requests that are due, and asks the neighbours that hold the clock back.
    pub fn exchange_time(&mut self, lead: Ticks) {
        let (clock, goal) = (self.clock, self.goal);
        for other in self.neighbours(|link| link.owed.is_some_and(|owed| clock > owed)) {
            self.links.entry(other).or_default().owed = None;
            self.send_stamped(other, Message::TimeSignal);
        }
        for other in self.neighbours(|link| clock < goal && link.latest + lead <= clock) {
            self.ask_time(other);
        }
    }

    pub fn ask_time(&mut self, other: usize) {
        let link = self.links.entry(other).or_default();
        if link.session.is_some() && link.asked.is_none_or(|asked| link.latest > asked) {
            link.asked = Some(self.clock);
            self.send_stamped(other, Message::TimeRequest);
        }
    }

    pub fn flood(&mut self, body: Body) {
        let stamp = self.tick();
        self.advance_past(stamp);
        self.on_flood(self.me, stamp, Flood { origin: self.me, stamp, hops: 0, body });
    }

    /// Relays at once, and acts on a report at once: both must come before the clock moves on.
    fn on_flood(&mut self, from: usize, stamp: Ticks, flood: Flood) {
        if !self.seen.insert((flood.origin, flood.stamp)) {
            return;
        }
        let is_report = matches!(flood.body, Body::Report(_));
        let wrap = if is_report { Message::Report } else { Message::Routed };
        self.tick();
        for other in self.neighbours(|_| true).into_iter().filter(|&other| other != from) {
            self.send_stamped(other, |header| wrap(header, flood.clone()));
        }
        match &flood.body {
            Body::Report(arcs) => {
                if flood.hops > 0 {
                    self.node.always(
                        PROMPT_REPORTS,
                        self.clock <= flood.stamp + flood.hops * DELTA,
                        || {
                            format!(
                                "a report of {} came {} hops by {}",
                                flood.stamp, flood.hops, self.clock
                            )
                        },
                    );
                }
                self.on_report(flood.origin, flood.stamp, arcs);
            }
            Body::Ack { to, .. } if *to != self.me => {}
            _ => {
                self.advance_past(flood.stamp);
                self.inbox.push_back((stamp.max(flood.stamp), flood));
            }
        }
    }
}
