//! One copy of the file, on its way from cold to primary.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::versions::{CONTENT, WARM_READ};
use super::{FileMessage, FileSettings, MANUAL};
use crate::status::site::Site;
use crate::status::spans::Span;
use crate::status::wire::{Body, Ticks};

const BEATS_PER_LIST: u64 = 10;
const HANDSHAKE_BEATS: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Heat {
    Cold,
    Warm,
    Hot,
    Primary,
    Dead,
}

#[derive(Default)]
pub struct Replica {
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

impl Replica {
    pub fn new(settings: &FileSettings) -> Replica {
        let heat = |site| match site {
            0 => Heat::Primary,
            _ if site < settings.hot => Heat::Hot,
            _ => Heat::Warm,
        };
        let queue = (0..settings.copies).map(|site| (site, (0, heat(site)))).collect();
        Replica { queue, ..Replica::default() }
    }

    pub fn on_down(&mut self, site: usize, time: Ticks) {
        self.queue.insert(site, (time, Heat::Dead));
    }

    fn sites(&self, heat: Heat) -> impl Iterator<Item = usize> {
        self.queue.iter().filter(move |(_, entry)| entry.1 == heat).map(|(site, _)| *site)
    }
}

impl Site {
    fn heat(&self) -> Option<Heat> {
        self.running_file()?.replica.queue.get(&self.me).map(|entry| entry.1)
    }

    pub fn file_spans(&self) -> &'static [Span] {
        match self.heat() {
            Some(Heat::Primary) => &[Span::Primary, Span::Current],
            Some(Heat::Hot) => &[Span::Current],
            _ => &[],
        }
    }

    fn turn(&mut self, heat: Heat) {
        let (me, clock) = (self.me, self.clock);
        let entry = self.file().replica.queue.entry(me).or_insert((clock, heat));
        entry.1 = heat;
        let status = FileMessage::Status(entry.0, heat, heat == Heat::Cold);
        self.flood(Body::File(status));
    }

    /// This copy's place among the live ones, from 0, once it has heard of them all.
    fn place(&self) -> Option<usize> {
        let file = self.running_file()?;
        let queue = &file.replica.queue;
        let own = (queue.get(&self.me)?.0, self.me);
        let entries: Option<Vec<_>> =
            (0..file.settings.copies).map(|it| Some((it, *queue.get(&it)?))).collect();
        let ahead = |&(site, (time, heat)): &_| heat != Heat::Dead && (time, site) < own;
        Some(entries?.into_iter().filter(ahead).count())
    }

    fn is_entitled(&mut self) -> bool {
        self.place().is_some_and(|place| place < self.file().settings.hot)
    }

    /// Asks another copy in the first of these states that has any.
    fn ask(&mut self, heats: &[Heat], message: FileMessage) {
        let (me, replica) = (self.me, &self.file().replica);
        let other = heats.iter().flat_map(|&heat| replica.sites(heat)).find(|&site| site != me);
        if let Some(other) = other {
            self.tell(other, message);
        }
    }

    pub fn continue_file(&mut self) {
        let Some(file) = self.running_file() else { return };
        match self.heat() {
            None if self.me < file.settings.copies => self.turn(Heat::Cold),
            Some(Heat::Hot) if self.place() == Some(0) => self.turn(Heat::Primary),
            _ => {}
        }
    }

    pub(super) fn replica_beat(&mut self, beats: u64) {
        let Some(heat) = self.heat() else { return };
        // Packets are lost while links change, so whatever is still wanted is said again.
        self.turn(heat);
        self.read(heat);
        let (place, is_entitled) = (self.place(), self.is_entitled());
        let (coordinator, replica) = (self.settings.sites - 1, &mut self.file().replica);
        replica.joining =
            replica.joining.and_then(|(site, left)| Some((site, left.checked_sub(1)?)));
        match (heat, replica.prepared) {
            (Heat::Cold | Heat::Warm, _) if place == Some(0) => self.node.sometimes(MANUAL, true),
            (Heat::Cold, _) if replica.needed.is_some() => {
                self.ask(&[Heat::Warm, Heat::Primary], FileMessage::Fetch);
            }
            (Heat::Warm, _) if is_entitled => self.ask(&[Heat::Primary], FileMessage::AskVersion),
            (_, Some(id)) => self.tell(coordinator, FileMessage::Inquire(id)),
            _ => {}
        }
        if heat == Heat::Primary && beats.is_multiple_of(BEATS_PER_LIST) {
            self.send_list();
        }
    }

    fn read(&mut self, heat: Heat) {
        let (node, file) = (self.node.clone(), self.file());
        let Replica { updates, prepared, .. } = &file.replica;
        if heat == Heat::Warm {
            node.note(WARM_READ, updates.len() as u64);
        }
        let is_current = matches!(heat, Heat::Hot | Heat::Primary) && prepared.is_none();
        if is_current || heat == Heat::Warm && file.settings.judge_warm_reads {
            node.invoke("read", ()).ok(updates.last().copied());
        }
    }

    fn send_list(&mut self) {
        let file = self.file();
        let from = std::mem::replace(&mut file.replica.listed, file.replica.updates.len());
        let updates = file.replica.updates[from..].to_vec();
        // With no empty lists, a cold copy of an idle file would wait for ever.
        if !(updates.is_empty() && file.settings.no_empty_lists) {
            self.flood(Body::File(FileMessage::List(from, updates)));
        }
    }

    fn extend(&mut self, from: usize, updates: &[Ticks]) {
        let (node, own) = (self.node.clone(), &mut self.file().replica.updates);
        for &update in updates.iter().skip(own.len().checked_sub(from).unwrap_or(usize::MAX)) {
            own.push(update);
            node.note(CONTENT, (own.len() as u64, update));
        }
    }

    pub(super) fn replicate(&mut self, from: usize, message: FileMessage) {
        let Some(heat) = self.heat() else { return };
        let (me, is_entitled, file) = (self.me, self.is_entitled(), self.file());
        let replica = &mut file.replica;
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
                self.tell(from, FileMessage::Fetch);
            }
            (FileMessage::List(first, updates), Heat::Warm) => self.extend(first, &updates),
            (FileMessage::Fetch, Heat::Warm | Heat::Primary) => {
                let copy = FileMessage::Copy(replica.updates.clone());
                self.tell(from, copy);
            }
            (FileMessage::Copy(updates), Heat::Cold)
                if replica.needed.is_some_and(|needed| updates.len() >= needed) =>
            {
                self.extend(0, &updates);
                self.turn(Heat::Warm);
            }
            (FileMessage::Copy(updates), Heat::Warm) => {
                self.extend(0, &updates);
                if is_entitled {
                    self.tell(from, FileMessage::Handshake(version.max(updates.len())));
                }
            }
            (FileMessage::AskVersion, Heat::Primary) if is_free && replica.joining.is_none() => {
                replica.joining = Some((from, HANDSHAKE_BEATS));
                let copy = FileMessage::Copy(replica.updates.clone());
                self.tell(from, copy);
            }
            (FileMessage::Handshake(theirs), Heat::Primary)
                if theirs == version && replica.joining.is_some_and(|(site, _)| site == from) =>
            {
                replica.joining = None;
                replica.queue.entry(from).and_modify(|entry| entry.1 = entry.1.max(Heat::Hot));
                self.tell(from, FileMessage::Welcome);
            }
            (FileMessage::Welcome, Heat::Warm) if is_entitled => self.turn(Heat::Hot),
            (FileMessage::Prepare(id), Heat::Hot) if is_free => {
                replica.prepared = Some(id);
                self.tell(from, FileMessage::Ready(id, None));
            }
            (FileMessage::Prepare(id), Heat::Primary) if is_free && replica.joining.is_none() => {
                let hot: Vec<_> = replica.sites(Heat::Hot).collect();
                if hot.len() + 1 == file.settings.hot {
                    replica.prepared = Some(id);
                    self.tell(from, FileMessage::Ready(id, Some(hot)));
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
