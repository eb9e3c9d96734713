//! Where a disk meets the simulation: its faults, the time that it takes, and the trace.

use std::ops::Range;

use libc::{EFBIG, EINVAL, EIO, EISDIR, ENOSPC, IN_MODIFY};

use crate::NodeId;
use crate::kernel::abi::{Answer, Errno, Halt, fail, fingerprint};
use crate::kernel::fs::{Caller, Disk, Edit, Ino, LENGTH_MAX, Scope, Step};
use crate::kernel::state::{Draw, Kernel};
use crate::nemesis::DiskMode;
use crate::random::Key;
use crate::sim::{Face, Fallout, home_of};

/// What a failed sync has dropped leaves the cache at once, once in this many times.
const EVICTION_ODDS: u64 = 4;

impl Kernel {
    /// The caller's disk. Most runs use no file, so it is laid out only now.
    #[inline]
    pub(in crate::kernel) fn disk(&mut self) -> &mut Disk {
        if !self.machine().disk.is_laid_out() {
            self.lay_out(self.node);
        }
        self.disk_of(self.node)
    }

    /// Gives the node a durable file, at a path from its own folder.
    pub fn give_file(&mut self, node: NodeId, path: &str, bytes: &[u8], is_executable: bool) {
        self.node = node;
        let path = format!("{}/{path}", home_of(&self.machine().name));
        let inode = self.disk().plant(&path, bytes);
        self.disk()[inode].permissions = if is_executable { 0o755 } else { 0o644 };
    }

    /// Gives the node a durable file, at an absolute path.
    pub fn plant_file(&mut self, node: NodeId, path: &str, bytes: &[u8]) {
        self.node = node;
        self.disk().plant(path, bytes);
    }

    #[cold]
    fn lay_out(&mut self, node: NodeId) {
        let (host, home) = (&self.options.host, home_of(&self.machines[node.index()].name));
        let mut disk = Disk::lay_out(host, &home, self.fixed_files(node));
        disk.clear_memory_folders(host, self.has_told_of_healing);
        self.machines[node.index()].disk = disk;
    }

    fn is_durable_at_once(&mut self, inode: Ino) -> bool {
        self.world.is_booting || self.disk()[inode].is_volatile
    }

    /// Every fault of a disk that a program gets to see goes through here.
    fn note_disk_error(&mut self, mode: DiskMode) {
        let (now, excuse) = (self.now(), &mut self.machine().excuse);
        if mode == DiskMode::Corrupt { excuse.note_wrong_bytes() } else { excuse.note_refusal(now) }
    }

    /// Whether the disk that holds the file has this fault, which the caller then shows to the program.
    pub(super) fn meets(&mut self, inode: Ino, mode: DiskMode) -> bool {
        let is_met = !self.disk()[inode].is_volatile && self.world.meets(self.node, mode);
        if is_met {
            self.note_disk_error(mode);
        }
        is_met
    }

    fn meet_disk_faults(&mut self, inode: Ino, needs_room: bool) -> Answer<()> {
        if self.meets(inode, DiskMode::Error) {
            return fail(EIO);
        }
        if needs_room && self.meets(inode, DiskMode::Full) { fail(ENOSPC) } else { Ok(()) }
    }

    pub(super) fn length_of(&mut self, inode: Ino) -> u64 {
        self.disk().contents(inode).map_or(0, |it| it.len())
    }

    /// The first byte from `offset` on that has no room on the disk.
    fn next_hole(&mut self, inode: Ino, offset: u64) -> u64 {
        self.disk().contents(inode).map_or(offset, |it| it.next_hole(offset))
    }

    pub(super) fn entries_of(&mut self, folder: Ino) -> Vec<(Vec<u8>, Ino)> {
        let salt = self.world.choose(self.node, const { Key::named("listing") }, u64::MAX);
        let (disk, caller) = self.disk_and_caller();
        caller.refresh(disk, folder);
        disk.entries(caller.host(), folder, salt)
    }

    /// A fault point, unless the file is only in memory.
    pub(super) fn note_edit(&mut self, inode: Ino, hash: u64, words: impl FnOnce(&Disk) -> String) {
        let now = self.peek_clock(self.node, Face::Wall);
        let disk = &mut self.machines[self.node.index()].disk;
        (disk[inode].modified, disk[inode].changed) = (now, now);
        if !disk[inode].is_volatile {
            self.world.wrote(self.node, || disk.fault_point(inode), hash, || words(disk));
        }
    }

    fn edit_contents(&mut self, inode: Ino, edit: Edit) -> Result<(), Errno> {
        let is_durable = self.is_durable_at_once(inode);
        self.machines[self.node.index()].disk.edit(&self.options.host, inode, edit, is_durable)?;
        self.note_modified(inode);
        Ok(())
    }

    fn note_modified(&mut self, number: Ino) {
        let now = self.peek_clock(self.node, Face::Wall);
        let (caller, inode) = self.caller_and_inode(number);
        caller.note_write(inode);
        (inode.modified, inode.changed) = (now, now);
        self.announce(number, IN_MODIFY);
    }

    /// How many bytes the caller's limit lets it write from `offset` on.
    pub(super) fn room_below_limit(&mut self, offset: u64) -> Answer {
        let room =
            self.processes[self.process].limits.soft(libc::RLIMIT_FSIZE).saturating_sub(offset);
        if room == 0 {
            self.raise_own(libc::SIGXFSZ);
            return fail(EFBIG);
        }
        Ok(room)
    }

    /// Gives how many bytes it took. A full disk takes those for which the file has room.
    pub(super) fn write_file(&mut self, inode: Ino, offset: u64, mut bytes: Vec<u8>) -> Answer {
        if offset >= LENGTH_MAX {
            return fail(EFBIG);
        }
        bytes.truncate((LENGTH_MAX - offset) as usize);
        let room = self.next_hole(inode, offset) - offset;
        let (now, outcome) = (self.now(), self.meet_disk_faults(inode, room == 0));
        let excuse = &mut self.machine().excuse;
        if outcome.is_err() {
            excuse.refused_file = Some(inode);
        } else if excuse.refused_file == Some(inode) {
            excuse.note_recovery(now);
        }
        outcome?;
        if (1..bytes.len() as u64).contains(&room) && self.meets(inode, DiskMode::Full) {
            bytes.truncate(room as usize);
        }
        let (count, hash) = (bytes.len(), fingerprint(&bytes) ^ offset);
        self.edit_contents(inode, Edit::Write { offset, bytes })?;
        self.note_edit(inode, hash, |disk| {
            format!("{count} bytes at {offset} of {}", disk.spell(inode))
        });
        Ok(count as u64)
    }

    /// A file grows by a hole, which needs no room.
    pub(super) fn resize_file(&mut self, inode: Ino, length: u64) -> Answer<()> {
        let before = self.disk().contents(inode).ok_or(Errno(EINVAL))?.len();
        self.disk().check_writable(inode)?;
        if length > LENGTH_MAX {
            return fail(if length > i64::MAX as u64 { EINVAL } else { EFBIG });
        }
        if length > before {
            self.room_below_limit(length - 1)?;
        }
        if length == before {
            self.note_modified(inode);
        } else {
            self.meet_disk_faults(inode, false)?;
            self.edit_contents(
                inode,
                if length < before { Edit::Shrink(length) } else { Edit::Grow(length) },
            )?;
            self.note_edit(inode, length, |disk| {
                format!("a length of {length} for {}", disk.spell(inode))
            });
        }
        Ok(())
    }

    pub(super) fn reserve_room(&mut self, inode: Ino, bytes: Range<u64>) -> Answer<()> {
        if self.next_hole(inode, bytes.start) < bytes.end {
            self.meet_disk_faults(inode, true)?;
            self.edit_contents(inode, Edit::Reserve(bytes))?;
        }
        Ok(())
    }

    pub(super) fn zero_bytes(
        &mut self,
        inode: Ino,
        bytes: Range<u64>,
        keeps_room: bool,
    ) -> Answer<()> {
        self.meet_disk_faults(inode, false)?;
        let (offset, count) = (bytes.start, bytes.end - bytes.start);
        self.edit_contents(inode, Edit::Punch(bytes.clone()))?;
        if keeps_room {
            self.edit_contents(inode, Edit::Reserve(bytes))?;
        }
        self.note_edit(inode, offset ^ count, |disk| {
            format!("a hole of {count} bytes at {offset} of {}", disk.spell(inode))
        });
        Ok(())
    }

    /// Faults reach only what need not be in the cache: the synced pages of the node's own files.
    pub(super) fn read_file(&mut self, inode: Ino, offset: u64, count: usize) -> Answer<Vec<u8>> {
        let (host, is_system) = (self.options.host.clone(), self.disk()[inode].is_system);
        let contents = self.disk().contents(inode).ok_or(Errno(EISDIR))?;
        let mut bytes = contents.read(&host, offset, count)?;
        let clean = contents.first_clean(offset, bytes.len()).filter(|_| !is_system);
        self.is_quiet = contents.origin().is_some();
        let Some(cached) = clean.map(|at| (at - offset) as usize) else { return Ok(bytes) };
        if self.meets(inode, DiskMode::Error) {
            bytes.truncate(cached);
            return if cached == 0 { fail(EIO) } else { Ok(bytes) };
        }
        if cached == 0 && self.meets(inode, DiskMode::Corrupt) {
            let bit = self.draw(self.node, Draw::Crash, 8 * bytes.len() as u64) as usize;
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        Ok(bytes)
    }

    /// The first step is the one that a trace shows.
    pub(in crate::kernel) fn change_names(&mut self, steps: Vec<Step>) -> Answer {
        let (folder, is_naming) = (steps[0].folder, steps[0].inode.is_some());
        self.meet_disk_faults(folder, is_naming && steps.len() == 1)?;
        let now = self.peek_clock(self.node, Face::Wall);
        let (is_durable, hash) = (self.is_durable_at_once(folder), fingerprint(&steps[0].name));
        let disk = &mut self.machines[self.node.index()].disk;
        let words = self.world.is_traced().then(|| match &steps[..] {
            [to, from] => format!("a move of {} to {}", disk.spell_step(from), disk.spell_step(to)),
            _ if is_naming => format!("the name {}", disk.spell_step(&steps[0])),
            _ => format!("the removal of {}", disk.spell_step(&steps[0])),
        });
        let mut touched = Vec::new();
        for step in &steps {
            touched.extend(
                disk.child(&self.options.host, step.folder, &step.name)
                    .into_iter()
                    .chain(step.inode),
            );
            (disk[step.folder].modified, disk[step.folder].changed) = (now, now);
        }
        for inode in touched {
            disk[inode].changed = now;
        }
        let named = steps.iter().filter(|_| disk[folder].is_volatile).cloned().collect();
        disk.change(steps, is_durable);
        self.guard_channels(named);
        self.wake_watchers(self.node);
        self.note_edit(folder, hash, |_| words.unwrap_or_default());
        Ok(0)
    }

    /// Waits for the disk, and makes durable what each scope held when the call began. With each goes
    /// the open file through which it is asked for, which is told of pages that any sync has dropped.
    pub(super) fn sync_scopes(&mut self, scopes: &[(Scope, Option<usize>)]) -> Answer {
        let scopes: Vec<_> =
            scopes.iter().filter(|(scope, _)| !self.disk()[scope.inode()].is_volatile).collect();
        let Some(first) = scopes.first().map(|(scope, _)| scope.inode()) else { return Ok(0) };
        let mark = match self.threads[self.thread].call.sync_mark {
            Some(mark) => mark,
            None => scopes.iter().map(|(scope, _)| self.disk().begin_sync(scope)).fold(0, u64::max),
        };
        if !self.world.is_booting {
            self.threads[self.thread].call.sync_mark = Some(mark);
            self.take_time(|kernel| kernel.world.sync_nanos(kernel.node))?;
        }
        let fails = !self.world.is_booting && self.meets(first, DiskMode::Error);
        let mut is_told = false;
        for (scope, handle) in scopes {
            let (inode, handles) = (scope.inode(), self.files.len());
            let disk = &mut self.machines[self.node.index()].disk;
            if fails {
                disk.fail_sync(scope, mark, handles);
            } else {
                let count = disk.end_sync(scope, mark);
                self.world.synced(
                    self.node,
                    || disk.fault_point(inode),
                    count,
                    disk.has_unsynced(),
                );
            }
            is_told |= handle.is_some_and(|handle| disk.take_failure(inode, handle));
            // Clean pages leave the cache whenever memory is wanted.
            if fails && self.draw(self.node, Draw::Crash, EVICTION_ODDS) == 0 {
                self.disk().evict(inode)?;
            }
        }
        if is_told {
            self.note_disk_error(DiskMode::Error);
        } else if !self.world.is_booting && !self.world.is_disk_failing(self.node) {
            let now = self.now();
            self.machine().excuse.note_recovery(now);
        }
        if fails || is_told { fail(EIO) } else { Ok(0) }
    }

    /// `sync` has no way to fail.
    pub(super) fn sync_disk(&mut self) -> Answer {
        match self.sync_scopes(&[(Scope::Disk, None)]) {
            Err(Halt::Failed(_)) => Ok(0),
            other => other,
        }
    }

    pub(in crate::kernel) fn crash_disk(&mut self, node: NodeId) {
        let mut disk = std::mem::take(self.disk_of(node));
        for shared in disk.writable_volumes().into_iter().filter(|it| disk[*it].is_volatile) {
            let (name, path) = (&self.machines[node.index()].name, disk.spell(shared));
            self.world.warn(format!(
                "a crash of {name} loses no write to {path}, as another service can write there too; mount it read-only in that one"
            ));
        }
        let fallout = if disk.is_at_risk() { self.world.fallout(node) } else { Fallout::KeepAll };
        let kind = self.world.unsynced_at_crash(node);
        let draw = &mut |bound| self.draw(node, Draw::Crash, bound);
        let losses = disk.crash(kind, fallout, draw);
        let mut lost = losses.names.len();
        for name in losses.names {
            self.world.log(node, || {
                format!(
                    "(the crash undid a change to the name {name}, as its folder was not synced)"
                )
            });
        }
        for (file, damaged, count) in losses.files {
            self.world.log(node, || {
                let (share, name) = (format!("{damaged} of {count}"), disk.spell(file));
                format!("(the crash lost {share} unsynced writes to {name}, in whole or in part)")
            });
            lost += damaged;
        }
        self.world.note_lost(node, lost);
        disk.clear_memory_folders(&self.options.host, self.has_told_of_healing);
        self.machines[node.index()].disk = disk;
    }
}
