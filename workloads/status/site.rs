//! A site's event loop, and its logical clock, which stays within Δ of each neighbour's.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use misrule::{Node, Result, Time};

use super::file::File;
use super::links::Link;
use super::recovery::Broadcast;
use super::spans::{self, Span};
use super::views::Views;
use super::wire::{Body, Flood, Message, Ticks};
use super::{Bug, Layer, OPERATIONAL, Settings};
use crate::ms;

/// Δ: the bound on the difference between neighbours' clocks.
pub const DELTA: Ticks = 10_000_000;
/// λ: how far the clock may pass its last stored value.
const LAMBDA: Ticks = 30_000_000;
/// Kept free under the clock's ceiling, to stamp the messages that cannot wait.
const RESERVE: Ticks = 100_000;
const BEATS_PER_REPORT: u64 = 60;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Crashed,
    /// Linked to an operational neighbour, and making its links and then itself known.
    Pause,
    Operational,
}

pub struct Site {
    pub node: Node<Message>,
    pub me: usize,
    pub layer: Layer,
    pub settings: Settings,
    pub state: State,
    pub clock: Ticks,
    /// Where the clock is going, as fast as the neighbours allow.
    pub goal: Ticks,
    /// Nothing but reports is delivered until the clock passes this.
    pub hold_until: Ticks,
    pub links: BTreeMap<usize, Link>,
    pub views: Views,
    pub broadcasts: BTreeMap<Ticks, Broadcast>,
    pub file: File,
    pub seen: BTreeSet<(usize, Ticks)>,
    /// Floods that wait for the clock to pass their stamps.
    pub inbox: VecDeque<(Ticks, Flood)>,
    issued: Ticks,
    noted: Ticks,
    spans: BTreeSet<Span>,
}

fn ticks(time: Time) -> Ticks {
    time.as_nanos().max(0) as u64 / 1_000
}

pub async fn run(node: Node<Message>, layer: Layer, settings: Settings) -> Result {
    let mut clock = 0;
    if node.has_restarted() && settings.bug == Some(Bug::NoStableClock) {
        clock = ticks(node.now());
    } else if node.has_restarted() {
        clock = node.disk().records::<Ticks>()?.last().unwrap_or(&0) + LAMBDA;
        node.disk().append_synced(clock).await?;
    }
    if node.has_restarted() {
        node.begin("recovery");
    }
    let mut site = Site::new(node.clone(), layer, settings, clock);
    let (mut beats, mut next_beat) = (0, node.monotonic());
    loop {
        site.settle();
        if site.clock > site.issued + LAMBDA / 2 {
            node.disk().append_synced(site.clock).await?;
            site.issued = site.clock;
            continue;
        }
        if let Some((from, message)) = node.timeout_at(next_beat, node.recv()).await {
            site.on_message(from.index(), message);
            continue;
        }
        (beats, next_beat) = (beats + 1, node.monotonic() + ms(1_000));
        site.advance_past(ticks(node.now()));
        site.monitor_links();
        if beats % BEATS_PER_REPORT == 0 && site.state != State::Crashed {
            site.report();
        }
        site.resend_broadcasts();
        site.file_beat(beats);
    }
}

impl Site {
    fn new(node: Node<Message>, layer: Layer, settings: Settings, clock: Ticks) -> Site {
        let (me, graph, is_first) = (node.position(), settings.neighbours(), !node.has_restarted());
        let link = |&other| (other, Link::new(is_first.then_some(0), node.monotonic()));
        Site {
            me,
            layer,
            state: if is_first || layer == Layer::Clock {
                State::Operational
            } else {
                State::Crashed
            },
            clock,
            goal: clock,
            hold_until: 0,
            links: graph[me].iter().map(link).collect(),
            views: Views::new(&graph, 0),
            broadcasts: BTreeMap::new(),
            file: File::new(&settings, is_first),
            seen: BTreeSet::new(),
            inbox: VecDeque::new(),
            issued: clock,
            noted: Ticks::MAX,
            spans: BTreeSet::new(),
            node,
            settings,
        }
    }

    pub fn tick(&mut self) -> Ticks {
        self.clock += 1;
        self.clock
    }

    pub fn advance_past(&mut self, time: Ticks) {
        self.goal = self.goal.max(time + 1);
    }

    pub fn hold_past(&mut self, time: Ticks) {
        self.hold_until = self.hold_until.max(time);
        self.advance_past(time);
    }

    /// Moves the clock as far towards its goal as is allowed, and does all that this makes due.
    fn settle(&mut self) {
        loop {
            self.publish();
            let synced = self.links.values().filter(|link| link.session.is_some());
            let ceiling =
                synced.map(|link| link.latest + DELTA).fold(self.issued + LAMBDA, u64::min);
            self.clock = self.clock.max(self.goal.min(ceiling - RESERVE));
            self.mark_due_sites();
            self.continue_recovery();
            self.continue_file();
            self.publish();
            let (clock, hold_until) = (self.clock, self.hold_until);
            match self.inbox.pop_front_if(|(stamp, _)| clock > hold_until.max(*stamp)) {
                Some((_, flood)) => self.deliver(flood),
                None if self.clock < self.goal.min(ceiling - RESERVE) => {}
                None => break,
            }
        }
        self.exchange_time(DELTA - RESERVE);
        self.publish();
    }

    fn deliver(&mut self, Flood { origin, stamp, body, .. }: Flood) {
        match body {
            Body::Broadcast(id, news) => self.on_broadcast(origin, stamp, id, news),
            Body::Ack { id, down, wards, .. } => self.on_ack(origin, id, &down, wards),
            Body::File(message) => self.on_file(origin, message),
            Body::Report(_) => {}
        }
    }

    /// Tells the checkers the clock, and what has begun or ceased to be true of this site.
    pub fn publish(&mut self) {
        if self.noted != self.clock {
            self.noted = self.clock;
            self.node.note(spans::CLOCK, self.clock);
        }
        let synced = self.links.iter().filter(|(_, link)| link.session.is_some());
        let mut now: BTreeSet<_> = synced.map(|(&other, _)| Span::Synced(other)).collect();
        if self.state != State::Crashed {
            let down = (0..self.settings.sites).filter(|&site| !self.views.is_up(site));
            now.extend(down.map(Span::Marks));
        }
        if self.state == State::Operational {
            now.insert(Span::Operational);
            let is_highest = !(self.me + 1..self.settings.sites).any(|it| self.views.is_up(it));
            now.extend((self.layer == Layer::Election && is_highest).then_some(Span::Coordinator));
            now.extend(self.file_spans());
        }
        if now != self.spans {
            self.spans.difference(&now).for_each(|span| span.note(&self.node, spans::END));
            now.difference(&self.spans).for_each(|span| span.note(&self.node, spans::BEGIN));
            self.spans = now;
            // Open work keeps the run going until the site is back.
            match self.state {
                State::Operational => self.node.finish("recovery"),
                _ => self.node.begin("recovery"),
            }
        }
        if self.layer != Layer::Clock {
            self.node.eventually(OPERATIONAL, self.state == State::Operational);
        }
    }
}
