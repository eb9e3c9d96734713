//! inotify: who watches which files, and the events that they have yet to read.

use std::collections::{BTreeMap, VecDeque};

use libc::*;

use super::disk::{Disk, Ino, Step};
use crate::kernel::abi::Errno;

/// Linux's default for `max_queued_events`.
const EVENTS_MAX: usize = 16_384;
const HEADER_BYTES: usize = 16;

#[derive(Clone, PartialEq, Eq)]
struct Event {
    watch: i32,
    mask: u32,
    cookie: u32,
    name: Vec<u8>,
}

impl Event {
    fn bare(watch: i32, mask: u32) -> Event {
        Event { watch, mask, cookie: 0, name: Vec::new() }
    }

    fn name_bytes(&self) -> usize {
        if self.name.is_empty() { 0 } else { (self.name.len() + 1).next_multiple_of(HEADER_BYTES) }
    }
}

#[derive(Clone, Default)]
pub(in crate::kernel) struct Watcher {
    /// Each file's number for this watcher, and the events that are wanted.
    watches: BTreeMap<Ino, (i32, u32)>,
    numbers_given: i32,
    queue: VecDeque<Event>,
}

impl Watcher {
    pub fn add(&mut self, inode: Ino, mask: u32) -> Result<i32, Errno> {
        let Some((number, wanted)) = self.watches.get_mut(&inode) else {
            self.numbers_given += 1;
            self.watches.insert(inode, (self.numbers_given, mask));
            return Ok(self.numbers_given);
        };
        if mask & IN_MASK_CREATE != 0 {
            return Err(Errno(EEXIST));
        }
        *wanted = mask | if mask & IN_MASK_ADD != 0 { *wanted } else { 0 };
        Ok(*number)
    }

    pub fn remove(&mut self, number: i32) -> Result<(), Errno> {
        self.watches.extract_if(.., |_, (own, _)| *own == number).next().ok_or(Errno(EINVAL))?;
        self.push(Event::bare(number, IN_IGNORED));
        Ok(())
    }

    fn push(&mut self, event: Event) {
        let event =
            if self.queue.len() < EVENTS_MAX { event } else { Event::bare(-1, IN_Q_OVERFLOW) };
        if self.queue.back() != Some(&event) {
            self.queue.push_back(event);
        }
    }

    pub fn unread_bytes(&self) -> usize {
        self.queue.iter().map(|event| HEADER_BYTES + event.name_bytes()).sum()
    }

    pub fn has_events(&self) -> bool {
        !self.queue.is_empty()
    }

    /// As many whole events as fit.
    pub fn read(&mut self, room: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let Some(event) =
            self.queue.pop_front_if(|it| bytes.len() + HEADER_BYTES + it.name_bytes() <= room)
        {
            let end = bytes.len() + HEADER_BYTES + event.name_bytes();
            let header = [event.watch as u32, event.mask, event.cookie, event.name_bytes() as u32];
            bytes.extend(header.map(u32::to_le_bytes).as_flattened().iter().chain(&event.name));
            bytes.resize(end, 0);
        }
        bytes
    }
}

#[derive(Clone, Default)]
pub(in crate::kernel) struct Watches {
    /// By the numbers of their open files.
    pub watchers: BTreeMap<usize, Watcher>,
    /// Those that have had an event since this was last emptied.
    pub woken: Vec<usize>,
    cookies_given: u32,
}

impl Watches {
    /// `is_unlinked` says that the file in question has lost `name`.
    fn tell(&mut self, inode: Ino, mask: u32, (name, is_unlinked): (&[u8], bool), cookie: u32) {
        for (handle, watcher) in &mut self.watchers {
            let Some(&(watch, wanted)) = watcher.watches.get(&inode) else { continue };
            let is_wanted = wanted & mask & IN_ALL_EVENTS != 0
                && !(is_unlinked && wanted & IN_EXCL_UNLINK != 0);
            if is_wanted {
                watcher.push(Event { watch, mask, cookie, name: name.to_vec() });
            }
            let is_over = mask == IN_DELETE_SELF || (is_wanted && wanted & IN_ONESHOT != 0);
            if is_over {
                watcher.remove(watch).expect("it was found above");
            }
            if is_wanted || is_over {
                self.woken.push(*handle);
            }
        }
    }

    fn tell_own(&mut self, inode: Ino, mask: u32) {
        self.tell(inode, mask, (b"", false), 0);
    }
}

impl Disk {
    fn kind_bit(&self, inode: Ino) -> u32 {
        if self.is_folder(inode) { IN_ISDIR } else { 0 }
    }

    /// Tells those who watch the file, or the folder in which it was last given a name.
    pub fn announce(&mut self, number: Ino, mask: u32) {
        if self.watches.watchers.is_empty() {
            return;
        }
        let (mask, inode) = (mask | self.kind_bit(number), &self[number]);
        let (folder, name, is_gone) = (inode.folder, inode.name.clone(), inode.links == 0);
        if !name.is_empty() {
            self.watches.tell(folder, mask, (&name, is_gone), 0);
        }
        self.watches.tell_own(number, mask);
    }

    /// A file is gone once it has no name, and is not open.
    pub(super) fn announce_if_gone(&mut self, inode: Ino) {
        if self[inode].links == 0 && self[inode].opens == 0 {
            self.watches.tell_own(inode, IN_DELETE_SELF);
        }
    }

    /// For steps that have been taken, each with what its name meant before.
    pub(super) fn announce_names(&mut self, steps: &[(Step, Option<Ino>)]) {
        match steps {
            _ if self.watches.watchers.is_empty() => {}
            [(step @ Step { inode: Some(inode), .. }, _)] => {
                self.watches.tell_own(*inode, IN_ATTRIB);
                self.announce_name(step, *inode, IN_CREATE, 0);
            }
            [(step, Some(inode))] => {
                if !self.is_folder(*inode) {
                    self.watches.tell_own(*inode, IN_ATTRIB);
                }
                self.announce_if_gone(*inode);
                self.announce_name(step, *inode, IN_DELETE, 0);
            }
            [(to, replaced), (from, _)] => {
                let replaced = replaced.filter(|_| from.inode.is_none());
                for (from, to) in [(from, to), (to, from)] {
                    let Some(moved) = to.inode else { continue };
                    self.watches.cookies_given += 1;
                    self.announce_name(from, moved, IN_MOVED_FROM, self.watches.cookies_given);
                    self.announce_name(to, moved, IN_MOVED_TO, self.watches.cookies_given);
                    if let Some(replaced) = replaced {
                        self.watches.tell_own(replaced, IN_ATTRIB | self.kind_bit(replaced));
                    }
                    self.watches.tell_own(moved, IN_MOVE_SELF);
                }
                if let Some(replaced) = replaced {
                    self.announce_if_gone(replaced);
                }
            }
            _ => unreachable!("a change makes, removes or moves a name"),
        }
    }

    fn announce_name(&mut self, step: &Step, inode: Ino, mask: u32, cookie: u32) {
        self.watches.tell(step.folder, mask | self.kind_bit(inode), (&step.name, false), cookie);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_is_not_read_ends_with_one_overflow() {
        let mut watches = Watches::default();
        watches.watchers.entry(0).or_default().add(Ino(1), IN_ALL_EVENTS).unwrap();
        for _ in 0..EVENTS_MAX {
            for mask in [IN_OPEN, IN_OPEN, IN_MODIFY] {
                watches.tell_own(Ino(1), mask);
            }
        }
        let masks: Vec<_> = watches.watchers[&0].queue.iter().map(|it| it.mask).collect();
        assert_eq!(
            (&masks[..2], &masks[EVENTS_MAX..]),
            (&[IN_OPEN, IN_MODIFY][..], &[IN_Q_OVERFLOW][..])
        );
    }
}
