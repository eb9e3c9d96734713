//! A file with a few hot copies, which vote on each update, and warm ones, which follow by lists.

mod coordinator;
mod replica;
mod versions;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use coordinator::Coordinator;
use misrule::check::Consistency;
use misrule::{Cluster, Measure, Node, Time};
use replica::{Heat, Replica};
use serde::{Deserialize, Serialize};

use super::recovery::State;
use super::site::Site;
use super::spans::{Exclusion, Rule, Span};
use super::wire::{Body, Message, Ticks};
use crate::{ms, require};

const UPDATING: &str = "updating";
const VOTES: &str = "votes";
const MANUAL: &str = "the file needs manual intervention";
const UPDATE_MESSAGES: &str = "update messages";
const COMMITS: &str = "commits";

#[derive(Clone, Serialize, Deserialize)]
pub struct FileSettings {
    /// The first sites hold the file, and the first of those start hot.
    copies: usize,
    hot: usize,
    /// Sends no list while there are no updates, as printed.
    no_empty_lists: bool,
    /// Whether reads of warm copies are held to linearizability, which the source does not promise.
    judge_warm_reads: bool,
    /// How long after a commit a warm copy may still be read without it.
    max_staleness: Option<Duration>,
    /// A site whose file application takes 5 s over each message.
    slow_application: Option<usize>,
}

impl Default for FileSettings {
    fn default() -> FileSettings {
        FileSettings {
            copies: 4,
            hot: 2,
            no_empty_lists: false,
            judge_warm_reads: false,
            max_staleness: None,
            slow_application: None,
        }
    }
}

impl FileSettings {
    pub fn validate(&self, sites: usize) -> Result<(), String> {
        require((1..=sites).contains(&self.copies), "`copies` must be from 1 to `sites`")?;
        require((1..=self.copies).contains(&self.hot), "`hot` must be from 1 to `copies`")?;
        require(
            self.slow_application.is_none_or(|site| (1..=sites).contains(&site)),
            "`slow-application` must be from 1 to `sites`",
        )
    }

    pub fn declare(&self, cluster: &mut Cluster<Message>, in_real_time: bool) {
        let exclusion = |property, rule| Exclusion { property, rule, in_real_time };
        cluster
            .sometimes(MANUAL)
            .eventually(UPDATING)
            .always(VOTES)
            .check(exclusion("one-primary", Rule::AtMost(1, Span::Primary)))
            .check(exclusion("hot-copies", Rule::AtMost(self.hot, Span::Current)))
            .check(versions::Versions)
            .check(Consistency::register())
            .measure("commits", Measure::total(COMMITS))
            .measure("messages-per-update", Measure::ratio(UPDATE_MESSAGES, COMMITS));
        if let Some(limit) = self.max_staleness {
            cluster.check(versions::Staleness(limit));
        }
    }
}

/// An update is known by the coordinator's clock when it began, which is also the value that it writes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FileMessage {
    /// A copy's time of recovery and state, and whether it wants those of the others.
    Status(Ticks, Heat, bool),
    /// The updates that follow a version.
    List(usize, Vec<Ticks>),
    Fetch,
    Copy(Vec<Ticks>),
    AskVersion,
    Handshake(usize),
    Welcome,
    Prepare(Ticks),
    /// The primary adds the hot sites that it knows.
    Ready(Ticks, Option<Vec<usize>>),
    Inquire(Ticks),
    Decision(Ticks, bool),
}

/// A site's part in the file. The last site also coordinates updates.
pub struct File {
    settings: FileSettings,
    replica: Replica,
    coordinator: Coordinator,
    /// What a slow application has yet to get to, and when it will.
    backlog: VecDeque<(Time, usize, Ticks, FileMessage)>,
}

impl File {
    pub fn new(node: &Node<Message>, settings: FileSettings, commits: BTreeSet<Ticks>) -> File {
        File {
            replica: if node.has_restarted() {
                Replica::default()
            } else {
                Replica::new(&settings)
            },
            coordinator: Coordinator::new(node, commits),
            backlog: VecDeque::new(),
            settings,
        }
    }

    pub fn stop(&mut self) {
        self.replica = Replica::default();
        self.backlog.clear();
    }

    pub fn on_down(&mut self, site: usize, time: Ticks) {
        self.replica.on_down(site, time);
    }
}

impl Site {
    /// Applications run only while the site is operational.
    fn running_file(&self) -> Option<&File> {
        self.file.as_ref().filter(|_| self.state == State::Operational)
    }

    fn file(&mut self) -> &mut File {
        self.file.as_mut().expect("only a running file gets this far")
    }

    fn tell(&mut self, to: usize, message: FileMessage) {
        use FileMessage::{Decision, Prepare, Ready};
        if matches!(message, Prepare(_) | Ready(..) | Decision(..)) {
            self.node.count(UPDATE_MESSAGES, 1);
        }
        self.route(to, Body::File(message));
    }

    pub fn file_beat(&mut self, beats: u64) {
        if self.running_file().is_none() {
            return;
        }
        let now = self.node.monotonic();
        while let Some((_, from, stamp, message)) =
            self.file().backlog.pop_front_if(|late| late.0 <= now)
        {
            self.handle(from, stamp, message);
        }
        if self.me + 1 == self.settings.sites {
            self.begin_update();
        }
        self.replica_beat(beats);
    }

    pub fn on_file(&mut self, from: usize, stamp: Ticks, message: FileMessage) {
        let Some(file) = self.running_file() else { return };
        if file.settings.slow_application == Some(self.me + 1) {
            let due = self.node.monotonic() + ms(5_000);
            self.file().backlog.push_back((due, from, stamp, message));
        } else {
            self.handle(from, stamp, message);
        }
    }

    fn handle(&mut self, from: usize, stamp: Ticks, message: FileMessage) {
        self.coordinate(from, stamp, &message);
        self.replicate(from, message);
    }
}
