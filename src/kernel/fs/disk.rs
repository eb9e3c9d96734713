//! One machine's tree of files, and the changes of names that are not yet durable.

use std::collections::BTreeMap;

use super::contents::{Contents, Tick};
use super::fifo::Fifo;
use super::host::Host;
use super::image::Edit;
use super::layout::{Device, Listing, Own, USER};
use super::locks::Locks;
use super::mounts::{Container, POOLED, Pool};
use super::origins::Origin;
use super::syncs::Failure;
use super::watches::Watches;
use crate::kernel::abi::{Errno, NANOS};
use crate::nemesis::NAMES;
use crate::random::Key;

/// The time of every file that no node has changed: the first instant of 2025.
pub(super) const OLD_NANOS: i64 = 1_735_689_600 * NANOS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::kernel) struct Ino(pub usize);

#[derive(Clone, Default)]
pub(in crate::kernel) struct Folder {
    /// `None` hides the host's file of that name, or remembers that there is none.
    pub entries: BTreeMap<Vec<u8>, Option<Ino>>,
    /// What shows through it.
    pub origin: Option<Origin>,
    pub listing: Option<Listing>,
}

#[derive(Clone)]
pub(in crate::kernel) enum Body {
    Folder(Folder),
    File(Contents),
    Link(Vec<u8>),
    Socket,
    Fifo(Fifo),
    Device(Device),
    /// A file of `/proc`, with the id of any thread that it is about.
    Own(Own, i32),
}

#[derive(Clone)]
pub(in crate::kernel) struct Inode {
    pub body: Body,
    pub permissions: u32,
    pub links: u32,
    pub user: u32,
    pub group: u32,
    /// Reading leaves it as it is, as under `noatime`.
    pub accessed: i64,
    pub modified: i64,
    pub changed: i64,
    pub born: i64,
    /// Extended attributes, by name.
    pub extended: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Where it was last given a name.
    pub folder: Ino,
    pub name: Vec<u8>,
    /// Whether it is kept in memory, so that no sync saves it and no fault of the disk reaches it.
    pub is_volatile: bool,
    /// Open files, and unsynced changes whose loss would bring it back.
    pub holders: u32,
    pub(super) opens: u32,
    pub first_named: Tick,
    pub last_named: Tick,
    /// Whether it has been cut to nothing since it was last closed.
    pub is_emptied: bool,
    /// Whether it stands for a file of the system's, which like the host's is on another disk.
    pub is_system: bool,
    /// The place among the cluster's volumes of the innermost one that it is in.
    pub(super) volume: Option<usize>,
}

/// One name gets another meaning, or none.
#[derive(Clone)]
pub(in crate::kernel) struct Step {
    pub folder: Ino,
    pub name: Vec<u8>,
    pub inode: Option<Ino>,
}

/// Steps that reach the disk together or not at all, each with what its name meant before.
#[derive(Clone)]
pub(super) struct Change {
    pub tick: Tick,
    pub steps: Vec<(Step, Option<Ino>)>,
}

#[derive(Clone, Default)]
pub(in crate::kernel) struct Disk {
    pub(super) inodes: Vec<Inode>,
    pub(super) unsynced_names: Vec<Change>,
    /// Files that may have unsynced edits.
    pub(super) edited: Vec<Ino>,
    pub(super) failures: BTreeMap<Ino, Failure>,
    pub(super) clock: Tick,
    /// How far the syncs so far would have made ext4 commit its journal.
    pub(super) committed: Tick,
    pub locks: Locks,
    pub watches: Watches,
    pub home: Option<Ino>,
    /// Paths and texts under `/proc` and `/sys`, until a program first looks there. Most never do.
    pub(super) unplanted: Vec<(&'static str, String)>,
    pub(super) container: Option<Box<Container>>,
    /// One disk has it at a time.
    pub pool: Option<Box<Pool>>,
}

impl std::ops::Index<Ino> for Disk {
    type Output = Inode;

    fn index(&self, inode: Ino) -> &Inode {
        match &self.pool {
            Some(pool) if inode.is_in_volume() => &pool.inodes[inode.0 - POOLED.start],
            _ => &self.inodes[inode.0],
        }
    }
}

impl std::ops::IndexMut<Ino> for Disk {
    fn index_mut(&mut self, inode: Ino) -> &mut Inode {
        match &mut self.pool {
            Some(pool) if inode.is_in_volume() => &mut pool.inodes[inode.0 - POOLED.start],
            _ => &mut self.inodes[inode.0],
        }
    }
}

impl Disk {
    pub const ROOT: Ino = Ino(0);

    /// A file with no name yet, of the same sort of storage as `folder`.
    pub fn add(&mut self, folder: Ino, body: Body, permissions: u32) -> Ino {
        let storage = self.has(folder).then(|| (self[folder].is_volatile, self[folder].volume));
        let ((is_volatile, volume), owner) = (storage.unwrap_or_default(), self.first_owner());
        let (links, holders, name) = Default::default();
        let (first, inodes) = match &mut self.pool {
            Some(pool) if folder.is_in_volume() => (POOLED.start, &mut pool.inodes),
            _ => (0, &mut self.inodes),
        };
        inodes.push(Inode {
            body,
            permissions,
            links,
            user: owner,
            group: owner,
            accessed: OLD_NANOS,
            modified: OLD_NANOS,
            changed: OLD_NANOS,
            born: OLD_NANOS,
            extended: BTreeMap::new(),
            opens: 0,
            folder,
            name,
            is_volatile,
            holders,
            first_named: 0,
            last_named: 0,
            is_emptied: false,
            is_system: false,
            volume,
        });
        Ino(first + inodes.len() - 1)
    }

    /// Of the files that no process has made.
    pub(super) fn first_owner(&self) -> u32 {
        if self.is_container() { 0 } else { USER }
    }

    pub fn folder(&mut self, inode: Ino) -> Option<&mut Folder> {
        match &mut self[inode].body {
            Body::Folder(folder) => Some(folder),
            _ => None,
        }
    }

    pub fn has(&self, inode: Ino) -> bool {
        inode.0 < self.inodes.len() || (inode.is_in_volume() && self.pool.is_some())
    }

    pub fn is_folder(&self, inode: Ino) -> bool {
        matches!(self[inode].body, Body::Folder(_))
    }

    pub fn contents(&mut self, inode: Ino) -> Option<&mut Contents> {
        match &mut self[inode].body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }

    pub fn child(&mut self, host: &Host, parent: Ino, name: &[u8]) -> Option<Ino> {
        if parent == Disk::ROOT && matches!(name, b"proc" | b"sys") {
            let files = std::mem::take(&mut self.unplanted);
            self.plant_system_files(host, files);
        }
        if let Some(root) = self.mounted_at(parent, name) {
            return Some(root);
        }
        let folder = self.folder(parent)?;
        if let Some(known) = folder.entries.get(name) {
            return *known;
        }
        folder.origin.as_ref()?;
        let inode = self.discover(host, parent, name);
        self.set(parent, name, inode);
        inode
    }

    /// In the order of the names.
    pub fn list(&mut self, host: &Host, folder: Ino) -> Vec<(Vec<u8>, Ino)> {
        let origin = self.folder(folder).and_then(|it| it.origin.as_ref());
        for name in origin.map(|origin| origin.names(host)).unwrap_or_default() {
            self.child(host, folder, &name);
        }
        let entries = self.folder(folder).into_iter().flat_map(|it| &it.entries);
        let mut entries: BTreeMap<_, _> =
            entries.filter_map(|(name, inode)| Some((name.clone(), (*inode)?))).collect();
        entries.extend(self.mounted_in(folder));
        entries.into_iter().collect()
    }

    /// All of a folder's entries, `.` and `..` too. As on ext4, they are in the order of a hash of
    /// their names, whose `salt` is the disk's own.
    pub fn entries(&mut self, host: &Host, folder: Ino, salt: u64) -> Vec<(Vec<u8>, Ino)> {
        let mut entries = vec![(b".".to_vec(), folder), (b"..".to_vec(), self.place_of(folder).0)];
        entries.extend(self.list(host, folder));
        if !self.path_of(folder).starts_with(b"/proc") {
            entries[2..].sort_by_cached_key(|(name, _)| Key(salt).with_bytes(name).0);
        }
        entries
    }

    /// Gives what the name meant before.
    pub(super) fn set(&mut self, parent: Ino, name: &[u8], inode: Option<Ino>) -> Option<Ino> {
        let folder = self.folder(parent)?;
        let before = if inode.is_some() || folder.origin.is_some() {
            folder.entries.insert(name.to_vec(), inode)
        } else {
            folder.entries.remove(name)
        };
        if let Some(inode) = inode {
            let inode = &mut self[inode];
            (inode.links, inode.folder, inode.name) = (inode.links + 1, parent, name.to_vec());
        }
        before.flatten().inspect(|before| self[*before].links -= 1)
    }

    pub(super) fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn edit(
        &mut self,
        host: &Host,
        inode: Ino,
        edit: Edit,
        is_durable: bool,
    ) -> Result<(), Errno> {
        let tick = (!is_durable).then(|| self.tick());
        self[inode].is_emptied |= matches!(edit, Edit::Shrink(0));
        self.contents(inode).ok_or(Errno(libc::EINVAL))?.edit(host, edit, tick)?;
        self.note_unsynced(inode);
        Ok(())
    }

    /// Call it when a guest has mapped the file, too.
    pub fn note_unsynced(&mut self, inode: Ino) {
        let is_exposed =
            !self[inode].is_volatile && self.contents(inode).is_some_and(|it| !it.is_at_rest());
        if is_exposed && !self.edited.iter().rev().any(|it| *it == inode) {
            self.edited.push(inode);
        }
    }

    /// Reads of the file give no more what a failed sync has dropped.
    pub fn evict(&mut self, inode: Ino) -> Result<(), Errno> {
        let tick = self.tick();
        self.contents(inode).map_or(Ok(()), |contents| contents.evict(tick))
    }

    pub fn change(&mut self, steps: Vec<Step>, is_durable: bool) {
        if let [Step { folder, ref name, inode: Some(moved) }, Step { inode: None, .. }] = steps[..]
            && self.folder(folder).is_some_and(|it| matches!(it.entries.get(name), Some(Some(_))))
        {
            self.flush(moved);
        }
        let mut change = Change { tick: self.tick(), steps: Vec::new() };
        for step in steps {
            let before = self.set(step.folder, &step.name, step.inode);
            if let Some(before) = before {
                self[before].holders += 1;
            }
            if let Some(inode) = step.inode {
                let inode = &mut self[inode];
                inode.last_named = change.tick;
                if inode.first_named == 0 {
                    inode.first_named = change.tick;
                }
            }
            change.steps.push((step, before));
        }
        self.announce_names(&change.steps);
        if is_durable { self.settle(change) } else { self.unsynced_names.push(change) }
    }

    /// The change can no longer be undone.
    pub(super) fn settle(&mut self, change: Change) {
        for before in change.steps.into_iter().filter_map(|(_, before)| before) {
            self.let_go(before);
        }
    }

    pub fn opened(&mut self, inode: Ino) {
        self[inode].holders += 1;
        self[inode].opens += 1;
    }

    /// Forgets all that lasts only while files are open.
    pub(super) fn close_all(&mut self) {
        (self.locks, self.watches, self.failures) = Default::default();
        for inode in self.inodes_on_disk() {
            (inode.holders, inode.opens, inode.is_emptied) = (0, 0, false);
            match &mut inode.body {
                Body::File(contents) if inode.links == 0 => *contents = Contents::default(),
                Body::Fifo(fifo) => *fifo = Fifo::default(),
                _ => {}
            }
        }
    }

    /// An open file is gone.
    pub fn closed(&mut self, inode: Ino) {
        if std::mem::take(&mut self[inode].is_emptied) {
            self.flush(inode);
        }
        self[inode].opens = self[inode].opens.saturating_sub(1);
        self.announce_if_gone(inode);
        self.let_go(inode);
    }

    fn let_go(&mut self, number: Ino) {
        let inode = &mut self[number];
        inode.holders = inode.holders.saturating_sub(1);
        if let (0, 0, Body::File(contents)) = (inode.holders, inode.links, &mut inode.body) {
            *contents = Contents::default();
            self.edited.retain(|it| *it != number);
        }
    }

    /// The node's own folder.
    pub fn home(&self) -> Ino {
        self.home.unwrap_or(Disk::ROOT)
    }

    /// What it holds now, and its permissions, for another disk. A folder comes without its entries.
    pub fn copy_of(&self, inode: Ino) -> Option<(Body, u32)> {
        let body = match &self[inode].body {
            Body::Folder(_) => Body::Folder(Folder::default()),
            Body::File(contents) => Body::File(contents.copy()),
            link @ Body::Link(_) => link.clone(),
            _ => return None,
        };
        Some((body, self[inode].permissions))
    }

    pub fn path_of(&self, mut inode: Ino) -> Vec<u8> {
        let (mut names, pooled) = (Vec::new(), self.pool.as_ref().map_or(0, |it| it.inodes.len()));
        while inode != Disk::ROOT
            && inode.0 != POOLED.start
            && names.len() < self.inodes.len() + pooled
        {
            let (folder, name) = self.place_of(inode);
            names.push(name);
            inode = folder;
        }
        names.reverse();
        [b"/", &names.join(&b'/')[..]].concat()
    }

    /// Its path as a reader of a trace wants it: from the node's own folder, if it is in there.
    pub fn spell(&self, inode: Ino) -> String {
        let (path, home) =
            (self.path_of(inode), self.home.map(|home| self.path_of(home)).unwrap_or_default());
        let within = path.strip_prefix(&home[..]).and_then(|rest| {
            if rest.is_empty() { Some(&b"."[..]) } else { rest.strip_prefix(b"/") }
        });
        String::from_utf8_lossy(within.unwrap_or(&path)).into_owned()
    }

    pub fn spell_step(&self, step: &Step) -> String {
        let (folder, name) = (self.spell(step.folder), String::from_utf8_lossy(&step.name));
        if folder == "." {
            name.into_owned()
        } else {
            format!("{}/{name}", folder.trim_end_matches('/'))
        }
    }

    /// What scripts call the file. Numbers are left out, so that all of a log's segments are one.
    pub fn fault_point(&self, inode: Ino) -> String {
        let name = String::from_utf8_lossy(&self[inode].name);
        let is_number = |part: &str| {
            part.chars().all(|it| it.is_ascii_hexdigit())
                && part.contains(|it: char| it.is_ascii_digit())
        };
        let parts = name.split(['.', '-', '_']).filter(|part| !is_number(part));
        let words: Vec<_> = parts
            .map(|part| part.trim_end_matches(|it: char| it.is_ascii_digit()))
            .filter(|it| !it.is_empty())
            .collect();
        match words.join("-") {
            _ if self.is_folder(inode) => NAMES.to_owned(),
            name if name.is_empty() => "file".to_owned(),
            name => name,
        }
    }
}
