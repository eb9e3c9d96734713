//! Updates, by two-phase commit over the primary and the hot copies that it names.

use std::collections::BTreeSet;

use misrule::{Invocation, Node};

use super::calls::{Reply, Request};
use super::service::STALLED;
use super::versions::COMMITTED;
use super::{COMMITS, VOTES};
use crate::status::site::Site;
use crate::status::wire::{Message, Ticks};

const BEATS_FOR_VOTES: u64 = 4;
const BEATS_UNTIL_STALLED: u64 = 3;
const NEXT_COMMIT: &str = "the next commit";

struct Update {
    id: Ticks,
    write: Invocation,
    beats: u64,
    /// The primary comes first: two updates that locked in different orders would deadlock.
    asked: Vec<usize>,
    /// The hot sites that have yet to vote, once the primary has named them.
    awaited: Option<BTreeSet<usize>>,
}

pub struct Coordinator {
    primary: Option<usize>,
    open: Option<Update>,
    /// As on disk. Any other update that is over has aborted.
    commits: BTreeSet<Ticks>,
    beats_since_commit: u64,
}

impl Coordinator {
    pub fn new(node: &Node<Message>, commits: BTreeSet<Ticks>) -> Coordinator {
        // A crash may have come between the write to disk and the note.
        if let Some(&update) = commits.last() {
            node.note(COMMITTED, update);
        }
        Coordinator { primary: Some(0), open: None, commits, beats_since_commit: 0 }
    }

    pub fn outcome(&self, id: Ticks) -> Reply {
        match &self.open {
            Some(update) if update.id == id => Reply::Refused,
            _ => Reply::Outcome(self.commits.contains(&id)),
        }
    }
}

/// Open work keeps the run going until updates resume.
pub fn stall(node: &Node<Message>) {
    node.note(STALLED, true);
    node.begin(NEXT_COMMIT);
}

impl Site {
    pub(super) fn coordinator_beat(&mut self) {
        let (node, coordinator) = (self.node.clone(), &mut self.file().coordinator);
        coordinator.beats_since_commit += 1;
        if coordinator.beats_since_commit == BEATS_UNTIL_STALLED + 1 {
            stall(&node);
        }
        if let Some(update) = &mut coordinator.open {
            update.beats += 1;
            if update.beats >= BEATS_FOR_VOTES {
                self.decide(false);
            }
        } else if let Some(primary) = coordinator.primary {
            if !self.file().calls.awaits(|it| matches!(it, Request::Decision(..))) {
                self.begin_update(primary);
            }
        } else if !self.file().calls.awaits(|it| matches!(it, Request::WhoIsPrimary)) {
            for site in 0..self.file().settings.copies {
                self.call(site, Request::WhoIsPrimary);
            }
        }
    }

    fn begin_update(&mut self, primary: usize) {
        let id = self.tick();
        let write = self.node.invoke("write", id);
        let update = Update { id, write, beats: 0, asked: vec![primary], awaited: None };
        self.file().coordinator.open = Some(update);
        self.call(primary, Request::Prepare(id));
    }

    /// The update that has all its votes. It commits once it is on disk.
    pub fn update_to_commit(&self) -> Option<Ticks> {
        let update = self.running_file()?.coordinator.open.as_ref()?;
        update.awaited.as_ref()?.is_empty().then_some(update.id)
    }

    pub fn decide(&mut self, commits: bool) {
        let (node, file) = (self.node.clone(), self.file());
        let (coordinator, hot) = (&mut file.coordinator, file.settings.hot);
        let Some(Update { id, write, asked, .. }) = coordinator.open.take() else { return };
        if commits {
            node.always(VOTES, asked.len() == hot, || format!("{} voted, not {hot}", asked.len()));
            coordinator.commits.insert(id);
            coordinator.beats_since_commit = 0;
            node.note(COMMITTED, id);
            node.note(STALLED, false);
            node.finish(NEXT_COMMIT);
            node.count(COMMITS, 1);
            write.ok(());
        } else {
            write.fail();
        }
        file.calls.abandon(|it| matches!(it, Request::Prepare(_)));
        for site in asked {
            self.call(site, Request::Decision(id, commits));
        }
    }

    pub(super) fn on_primary_named(&mut self, site: usize) {
        if self.views.is_up(site) {
            let file = self.file();
            file.coordinator.primary = Some(site);
            file.calls.abandon(|it| matches!(it, Request::WhoIsPrimary));
        }
    }

    pub(super) fn on_vote(&mut self, from: usize, id: Ticks, vote: Reply) {
        let Coordinator { primary, open, .. } = &mut self.file().coordinator;
        let Some(update) = open.as_mut().filter(|update| update.id == id) else { return };
        match (vote, &mut update.awaited) {
            (Reply::Ready(Some(hot)), None) => {
                update.awaited = Some(hot.iter().copied().collect());
                update.asked.extend(&hot);
                for site in hot {
                    self.call(site, Request::Prepare(id));
                }
            }
            (Reply::Ready(None), Some(awaited)) => _ = awaited.remove(&from),
            (Reply::Refused, _) | (_, Some(_)) => self.decide(false),
            // The supposed primary is none.
            (_, None) => {
                *primary = None;
                self.decide(false);
            }
        }
    }
}
