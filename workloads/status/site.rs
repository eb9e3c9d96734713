//! A site's event loop, and its logical clock, which stays within Δ of each neighbour's.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use misrule::{Node, Result, Time};
use serde::{Deserialize, Serialize};

use super::broadcasts::Broadcast;
use super::file::{File, FileSettings};
use super::links::{LEAD, Link, LinkState};
use super::recovery::{Guard, GuardMessage, State};
use super::spans::{self, Span};
use super::views::Views;
use super::wire::{Body, Message, Packet, Ticks};
use super::{Bug, Layer, Settings};

/// Δ: the bound on the difference between neighbours' clocks.
pub const DELTA: Ticks = 10_000_000;
/// λ: how far the clock may pass its last stored value.
const LAMBDA: Ticks = 30_000_000;
/// How often a site probes its links and couples its clock to real time.
const BEAT: Duration = Duration::from_secs(1);
const BEATS_PER_REPORT: u64 = 60;
pub const RESEND: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Record {
    Clock(Ticks),
    Commit(Ticks),
}

/// What waits for the clock to pass its stamp.
pub enum Delivery {
    Packet(Packet),
    Guard(usize, GuardMessage),
}

pub struct Site {
    pub node: Node<Message>,
    pub me: usize,
    pub layer: Layer,
    pub settings: Settings,
    /// Each site's neighbours.
    pub graph: Vec<BTreeSet<usize>>,
    pub state: State,
    pub clock: Ticks,
    /// Where the clock is going, as fast as the neighbours allow.
    pub goal: Ticks,
    /// Nothing but reports is delivered until the clock passes this.
    hold_until: Ticks,
    pub links: BTreeMap<usize, Link>,
    /// The last number on a message of the link monitor.
    pub numbered: u64,
    pub views: Views,
    pub broadcasts: BTreeMap<Ticks, Broadcast>,
    /// The longest chain of broadcasts in this recovery.
    pub rounds: u64,
    pub file: Option<File>,
    pub seen: BTreeSet<(usize, Ticks)>,
    pub inbox: VecDeque<(Ticks, Delivery)>,
    issued: Ticks,
    /// The clock when it was last coupled to real time.
    coupled: Ticks,
    noted: Ticks,
    spans: BTreeSet<Span>,
}

fn ticks(time: Time) -> Ticks {
    time.as_nanos().max(0) as u64 / 1_000
}

pub async fn run(
    node: Node<Message>,
    layer: Layer,
    settings: Settings,
    file: Option<FileSettings>,
) -> Result {
    let (mut clock, mut commits) = (0, BTreeSet::new());
    for record in node.disk().records()? {
        match record {
            Record::Clock(stored) => clock = stored,
            Record::Commit(update) => _ = commits.insert(update),
        }
    }
    if node.has_restarted() {
        node.begin("recovery");
        if settings.bug == Some(Bug::NoStableClock) {
            clock = ticks(node.now());
        } else {
            clock += LAMBDA;
            node.disk().append_synced(Record::Clock(clock)).await?;
        }
    }
    let file = file.map(|file| File::new(&node, file, commits));
    let mut site = Site::new(node.clone(), layer, settings, clock, file);
    let (mut beats, mut next_beat) = (0, node.monotonic());
    loop {
        site.settle();
        if site.clock > site.issued + LAMBDA / 2 {
            node.disk().append_synced(Record::Clock(site.clock)).await?;
            site.issued = site.clock;
        } else if let Some(update) = site.update_to_commit() {
            node.disk().append_synced(Record::Commit(update)).await?;
            site.decide(true);
        } else if let Some((from, message)) = node.timeout_at(next_beat, node.recv()).await {
            site.on_message(from.index(), message);
        } else {
            (beats, next_beat) = (beats + 1, node.monotonic() + BEAT);
            site.beat(beats);
        }
    }
}

impl Site {
    fn new(
        node: Node<Message>,
        layer: Layer,
        settings: Settings,
        clock: Ticks,
        file: Option<File>,
    ) -> Site {
        let (me, graph) = (node.position(), settings.neighbours());
        let (state, links) = match (node.has_restarted(), layer) {
            (false, _) => (State::Operational, LinkState::Synced),
            (true, Layer::Clock) => (State::Operational, LinkState::Broken),
            (true, _) => (State::Crashed, LinkState::Broken),
        };
        Site {
            me,
            layer,
            state,
            clock,
            goal: clock,
            hold_until: 0,
            links: graph[me].iter().map(|&other| (other, Link::new(links))).collect(),
            // So that an acknowledgement to an earlier life matches nothing.
            numbered: clock,
            views: Views::new(&graph),
            broadcasts: BTreeMap::new(),
            rounds: 0,
            file,
            seen: BTreeSet::new(),
            inbox: VecDeque::new(),
            issued: clock,
            coupled: clock,
            noted: Ticks::MAX,
            spans: BTreeSet::new(),
            graph,
            node,
            settings,
        }
    }

    fn beat(&mut self, beats: u64) {
        self.couple_clock();
        self.monitor_links();
        self.give_up_syncing();
        self.poll_neighbours();
        if beats.is_multiple_of(BEATS_PER_REPORT) {
            self.report();
        }
        self.resend_broadcasts();
        self.file_beat(beats);
    }

    /// A close clock keeps up with real time. A loose one only moves at least as fast.
    pub fn couple_clock(&mut self) {
        if self.settings.loose_clocks {
            self.advance_past(self.coupled + BEAT.as_micros() as Ticks);
            self.coupled = self.goal.max(self.clock);
        } else {
            self.advance_past(ticks(self.node.now()));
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
            let synced = self.links.values().filter(|link| link.is_synced());
            let stored = self.issued + LAMBDA - (DELTA - LEAD);
            let ceiling = synced.map(|link| link.latest + LEAD).fold(stored, u64::min);
            self.clock = self.clock.max(self.goal.min(ceiling));
            self.mark_due_sites();
            self.continue_recovery();
            self.continue_file();
            self.publish();
            let (clock, hold_until) = (self.clock, self.hold_until);
            match self.inbox.pop_front_if(|(stamp, _)| clock > hold_until.max(*stamp)) {
                Some((_, Delivery::Packet(packet))) => self.deliver(packet),
                Some((_, Delivery::Guard(from, message))) => self.on_guard_message(from, message),
                None if self.clock < self.goal.min(ceiling) => {}
                None => break,
            }
        }
        self.exchange_time();
        self.publish();
    }

    fn deliver(&mut self, Packet { origin, stamp, body, .. }: Packet) {
        match body {
            Body::Broadcast(id, news) => self.on_broadcast(origin, stamp, id, news),
            Body::Answer(id, answer) => self.on_answer(origin, id, answer),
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
        let mut now = BTreeSet::new();
        for (&other, link) in self.links.iter().filter(|(_, link)| link.is_synced()) {
            now.insert(Span::Synced(other));
            now.extend(self.views.own.is_up((self.me, other)).then_some(Span::CountsOn(other)));
            now.extend(link.is_ward.then_some(Span::Guards(other)));
            now.extend((link.guard == Guard::Guarding).then_some(Span::GuardedBy(other)));
        }
        if self.state.is_informed() {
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
            for span in self.spans.difference(&now) {
                span.note(&self.node, spans::END);
            }
            for span in now.difference(&self.spans) {
                span.note(&self.node, spans::BEGIN);
            }
            self.spans = now;
            // Open work keeps the run going until the site is back.
            match self.state {
                State::Operational => self.node.finish("recovery"),
                _ => self.node.begin("recovery"),
            }
        }
    }
}
