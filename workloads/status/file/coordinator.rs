//! Updates, by two-phase commit over the primary and the hot copies that it names.

use std::collections::BTreeSet;

use misrule::{Invocation, Node};

use super::replica::Heat;
use super::versions::COMMITTED;
use super::{COMMITS, FileMessage, UPDATING, VOTES};
use crate::status::site::Site;
use crate::status::wire::{Message, Ticks};

struct Update {
    id: Ticks,
    write: Invocation,
    /// The primary comes first: two updates that locked in different orders would deadlock.
    asked: Vec<usize>,
    /// The hot sites that have yet to vote, once the primary has named them.
    awaited: Option<BTreeSet<usize>>,
}

pub struct Coordinator {
    /// The last site to call itself primary, and when.
    primary: (Ticks, usize),
    open: Option<Update>,
    /// As on disk. Any other update that is over has aborted.
    commits: BTreeSet<Ticks>,
    aborts_in_a_row: u64,
}

impl Coordinator {
    pub fn new(node: &Node<Message>, commits: BTreeSet<Ticks>) -> Coordinator {
        // A crash may have come between the write to disk and the note.
        commits.last().into_iter().for_each(|&update| node.note(COMMITTED, update));
        Coordinator { primary: (0, 0), open: None, commits, aborts_in_a_row: 0 }
    }
}

impl Site {
    pub(super) fn begin_update(&mut self) {
        self.decide(false);
        let id = self.tick();
        let write = self.node.invoke("write", id);
        let coordinator = &mut self.file().coordinator;
        let primary = coordinator.primary.1;
        coordinator.open = Some(Update { id, write, asked: vec![primary], awaited: None });
        self.tell(primary, FileMessage::Prepare(id));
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
        coordinator.aborts_in_a_row = if commits { 0 } else { coordinator.aborts_in_a_row + 1 };
        if commits || coordinator.aborts_in_a_row >= 3 {
            node.eventually(UPDATING, commits);
        }
        if commits {
            node.always(VOTES, asked.len() == hot, || format!("{} voted, not {hot}", asked.len()));
            coordinator.commits.insert(id);
            node.note(COMMITTED, id);
            node.count(COMMITS, 1);
            write.ok(());
        } else {
            write.fail();
        }
        asked.into_iter().for_each(|site| self.tell(site, FileMessage::Decision(id, commits)));
    }

    pub(super) fn coordinate(&mut self, from: usize, stamp: Ticks, message: &FileMessage) {
        let Coordinator { primary, open, commits, .. } = &mut self.file().coordinator;
        match (message, open) {
            (FileMessage::Status(_, Heat::Primary, _), _) => *primary = (stamp, from).max(*primary),
            (FileMessage::Ready(id, hot), Some(update)) if update.id == *id => {
                match (hot, &mut update.awaited) {
                    (Some(hot), None) => {
                        update.awaited = Some(hot.iter().copied().collect());
                        update.asked.extend(hot);
                        hot.iter().for_each(|&site| self.tell(site, FileMessage::Prepare(*id)));
                    }
                    (None, Some(awaited)) => _ = awaited.remove(&from),
                    // A second list, or none from the supposed primary, ends in an abort.
                    _ => {}
                }
            }
            (FileMessage::Inquire(id), open) if open.as_ref().is_none_or(|it| it.id != *id) => {
                let decision = FileMessage::Decision(*id, commits.contains(id));
                self.tell(from, decision);
            }
            _ => {}
        }
    }
}
