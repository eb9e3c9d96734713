//! A file with a few hot copies, which vote on each update, and warm ones, which follow by lists.

use std::collections::BTreeMap;

use misrule::Invocation;
use serde::{Deserialize, Serialize};

use super::site::{Site, State};
use super::spans::Span;
use super::wire::{Body, Ticks};
use super::{Layer, MANUAL, Settings, UPDATING, VOTES};

const BEATS_PER_LIST: u64 = 10;
const HANDSHAKE_BEATS: u64 = 5;
pub const CONTENT: &str = "content";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Heat {
    Cold,
    Warm,
    Hot,
    Primary,
    Dead,
}

/// An update is known by the coordinator's clock when it began, which is also the value that it writes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FileMessage {
    /// A copy's time of recovery and state, and whether it wants those of the others.
    Status(Ticks, Heat, bool),
    /// The updates that follow a version.
    List(usize, Vec<Ticks>),
    Fetch,
    Copy(usize, Vec<Ticks>),
    AskVersion,
    Handshake(usize),
    Welcome(usize),
    Prepare(Ticks),
    /// The primary adds the hot sites that it knows.
    Ready(Ticks, Option<Vec<usize>>),
    Inquire(Ticks),
    Decision(Ticks, bool),
}

#[derive(Default)]
struct Replica {
    /// Every copy's time of recovery and state, as last heard.
    queue: BTreeMap<usize, (Ticks, Heat)>,
    updates: Vec<Ticks>,
    /// How many of them have gone out in lists.
    listed: usize,
    /// The version that a cold copy must fetch.
    needed: Option<usize>,
    /// The update that holds the write lock.
    prepared: Option<Ticks>,
    /// The site for which the primary holds a read lock, and for how many more beats.
    joining: Option<(usize, u64)>,
}

/// The last site coordinates updates.
#[derive(Default)]
pub struct File {
    replica: Replica,
    open: Option<(Ticks, Invocation)>,
    votes: BTreeMap<usize, Option<Vec<usize>>>,
    decisions: BTreeMap<Ticks, bool>,
}

impl File {
    pub fn new(settings: &Settings, is_first: bool) -> File {
        let heat = |site| match site {
            0 => Heat::Primary,
            _ if site < settings.hot => Heat::Hot,
            _ => Heat::Warm,
        };
        let queue = (0..settings.copies).filter(|_| is_first).map(|site| (site, (0, heat(site))));
        File {
            replica: Replica { queue: queue.collect(), ..Replica::default() },
            ..File::default()
        }
    }

    pub fn stop(&mut self) {
        self.replica = Replica::default();
    }

    pub fn on_down(&mut self, site: usize, time: Ticks) {
        self.replica.queue.insert(site, (time, Heat::Dead));
    }
}

impl Site {
    fn has_file(&self) -> bool {
        self.layer == Layer::File && self.state == State::Operational
    }

    fn heat(&self) -> Option<Heat> {
        self.file.replica.queue.get(&self.me).map(|entry| entry.1).filter(|_| self.has_file())
    }

    pub fn file_spans(&self) -> &'static [Span] {
        match self.heat() {
            Some(Heat::Primary) => &[Span::Primary, Span::Current],
            Some(Heat::Hot) => &[Span::Current],
            _ => &[],
        }
    }

    fn tell(&mut self, message: FileMessage) {
        self.flood(Body::File(message));
    }

    fn turn(&mut self, heat: Heat) {
        let entry = self.file.replica.queue.entry(self.me).or_insert((self.clock, heat));
        entry.1 = heat;
        let status = FileMessage::Status(entry.0, heat, heat == Heat::Cold);
        self.tell(status);
    }

    /// This copy's place among the live ones, from 0, once it has heard of them all.
    fn place(&self) -> Option<usize> {
        let queue = &self.file.replica.queue;
        let own = (queue.get(&self.me)?.0, self.me);
        let entries: Option<Vec<_>> =
            (0..self.settings.copies).map(|it| Some((it, *queue.get(&it)?))).collect();
        let ahead = |&(site, (time, heat)): &_| heat != Heat::Dead && (time, site) < own;
        Some(entries?.into_iter().filter(ahead).count())
    }

    pub fn continue_file(&mut self) {
        match self.heat() {
            None if self.has_file() && self.me < self.settings.copies => self.turn(Heat::Cold),
            Some(Heat::Hot) if self.place() == Some(0) => self.turn(Heat::Primary),
            _ => {}
        }
    }

    pub fn file_beat(&mut self, beats: u64) {
        if !self.has_file() {
            return;
        }
        if self.me + 1 == self.settings.sites {
            self.decide(false);
            let id = self.tick();
            self.file.open = Some((id, self.node.invoke("write", id)));
            self.tell(FileMessage::Prepare(id));
        }
        let Some(heat) = self.heat() else { return };
        // Floods are lost while links change, so whatever is still wanted is said again.
        self.turn(heat);
        let (place, replica) = (self.place(), &mut self.file.replica);
        replica.joining =
            replica.joining.and_then(|(site, left)| Some((site, left.checked_sub(1)?)));
        match (heat, replica.prepared) {
            (Heat::Cold | Heat::Warm, _) if place == Some(0) => self.node.sometimes(MANUAL, true),
            (Heat::Cold, _) if replica.needed.is_some() => self.tell(FileMessage::Fetch),
            (Heat::Warm, _) if place.is_some_and(|it| it < self.settings.hot) => {
                self.tell(FileMessage::AskVersion);
            }
            (_, Some(id)) => self.tell(FileMessage::Inquire(id)),
            (Heat::Hot | Heat::Primary, None) => {
                self.node.invoke("read", ()).ok(replica.updates.last().copied());
            }
            _ => {}
        }
        if heat == Heat::Primary && beats.is_multiple_of(BEATS_PER_LIST) {
            let replica = &mut self.file.replica;
            let from = std::mem::replace(&mut replica.listed, replica.updates.len());
            let updates = replica.updates[from..].to_vec();
            // With no empty lists, a cold copy of an idle file would wait for ever.
            if !(updates.is_empty() && self.settings.no_empty_lists) {
                self.tell(FileMessage::List(from, updates));
            }
        }
    }

    fn decide(&mut self, commits: bool) {
        self.file.votes.clear();
        let Some((id, write)) = self.file.open.take() else { return };
        self.file.decisions.insert(id, commits);
        if commits || self.file.decisions.values().rev().take(3).all(|commits| !commits) {
            self.node.eventually(UPDATING, commits);
        }
        if commits {
            write.ok(())
        } else {
            write.fail()
        }
        self.tell(FileMessage::Decision(id, commits));
    }

    fn extend(&mut self, from: usize, updates: &[Ticks]) {
        let own = &mut self.file.replica.updates;
        for &update in updates.iter().skip(own.len().checked_sub(from).unwrap_or(usize::MAX)) {
            own.push(update);
            self.node.note(CONTENT, (own.len() as u64, update));
        }
    }

    fn coordinate(&mut self, from: usize, message: &FileMessage) {
        let file = &mut self.file;
        match message {
            FileMessage::Ready(id, hot) if file.open.as_ref().is_some_and(|open| open.0 == *id) => {
                file.votes.insert(from, hot.clone());
                let lists: Vec<_> = file.votes.values().flatten().collect();
                if matches!(lists[..], [hot] if hot.iter().all(|site| file.votes.contains_key(site)))
                {
                    let (votes, hot) = (file.votes.len(), self.settings.hot);
                    self.node.always(VOTES, votes == hot, || format!("{votes} voted, not {hot}"));
                    self.decide(true);
                }
            }
            FileMessage::Inquire(id) => {
                if let Some(&commits) = file.decisions.get(id) {
                    self.tell(FileMessage::Decision(*id, commits));
                }
            }
            _ => {}
        }
    }

    pub fn on_file(&mut self, from: usize, message: FileMessage) {
        if self.has_file() {
            self.coordinate(from, &message);
        }
        let Some(heat) = self.heat() else { return };
        let (me, is_entitled) = (self.me, self.place().is_some_and(|it| it < self.settings.hot));
        let replica = &mut self.file.replica;
        let (version, is_free) = (replica.updates.len(), replica.prepared.is_none());
        match (message, heat) {
            (FileMessage::Status(time, theirs, asks), _) if from != me => {
                let entry = replica.queue.entry(from).or_insert((time, theirs));
                *entry = (time, theirs).max(*entry);
                if asks && heat != Heat::Cold {
                    self.turn(heat);
                }
            }
            (FileMessage::List(first, _), Heat::Cold) => _ = replica.needed.get_or_insert(first),
            (FileMessage::List(first, _), Heat::Warm) if first > version => {
                self.tell(FileMessage::Fetch)
            }
            (FileMessage::List(first, updates), Heat::Warm) => self.extend(first, &updates),
            (FileMessage::Fetch, Heat::Warm | Heat::Primary) if from != me => {
                let copy = FileMessage::Copy(from, replica.updates.clone());
                self.tell(copy);
            }
            (FileMessage::Copy(to, updates), Heat::Cold)
                if to == me && replica.needed.is_some_and(|needed| updates.len() >= needed) =>
            {
                self.extend(0, &updates);
                self.turn(Heat::Warm);
            }
            (FileMessage::Copy(to, updates), Heat::Warm) if to == me => {
                self.extend(0, &updates);
                if is_entitled {
                    self.tell(FileMessage::Handshake(self.file.replica.updates.len()));
                }
            }
            (FileMessage::AskVersion, Heat::Primary) if is_free && replica.joining.is_none() => {
                replica.joining = Some((from, HANDSHAKE_BEATS));
                let copy = FileMessage::Copy(from, replica.updates.clone());
                self.tell(copy);
            }
            (FileMessage::Handshake(theirs), Heat::Primary)
                if theirs == version && replica.joining.is_some_and(|(site, _)| site == from) =>
            {
                replica.joining = None;
                replica.queue.entry(from).and_modify(|entry| entry.1 = entry.1.max(Heat::Hot));
                self.tell(FileMessage::Welcome(from));
            }
            (FileMessage::Welcome(to), Heat::Warm) if to == me && is_entitled => {
                self.turn(Heat::Hot)
            }
            (FileMessage::Prepare(id), Heat::Hot) if is_free => {
                replica.prepared = Some(id);
                self.tell(FileMessage::Ready(id, None));
            }
            (FileMessage::Prepare(id), Heat::Primary) if is_free && replica.joining.is_none() => {
                let hot = replica.queue.iter().filter(|(_, entry)| entry.1 == Heat::Hot);
                let hot: Vec<_> = hot.map(|(site, _)| *site).collect();
                if hot.len() + 1 == self.settings.hot {
                    replica.prepared = Some(id);
                    self.tell(FileMessage::Ready(id, Some(hot)));
                }
            }
            (FileMessage::Decision(id, commits), _) if replica.prepared == Some(id) => {
                replica.prepared = None;
                self.extend(version, commits.then_some(id).as_slice());
            }
            _ => {}
        }
    }
}
