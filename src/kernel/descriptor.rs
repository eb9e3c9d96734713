//! Open files, the descriptors that name them, and waiting for them to be ready.

use std::collections::{BTreeMap, VecDeque};

use libc::*;

use super::abi::{Answer, Errno, Halt, fail};
use super::fs::{Device, Fifo, Ino, Own};
use super::net::SocketId;
use super::state::{Channel, Kernel, SHARED_EVENTFDS_FROM};
use super::threads::{Descriptor, FileId, Interval, ProcessId, ThreadId};
use crate::NodeId;
use crate::sim::Face;

pub(super) struct Interest {
    pub events: i32,
    pub data: u64,
    pub is_queued: bool,
}

#[derive(Default)]
pub(super) struct Epoll {
    pub interests: BTreeMap<(FileId, i32), Interest>,
    /// Those that may be ready. Each is asked before it is reported.
    pub queue: VecDeque<(FileId, i32)>,
}

pub(super) enum Kind {
    /// A file or a folder of the disk.
    Disk {
        inode: Ino,
        position: u64,
        listing: Vec<(Vec<u8>, Ino)>,
    },
    /// A file of `/proc`, whose text is made whenever its start is read.
    Text {
        source: (Own, i32),
        bytes: Vec<u8>,
        position: u64,
    },
    Device(Device),
    Input,
    Lines(Channel),
    PipeReader {
        pipe: Fifo,
        writer: FileId,
    },
    PipeWriter {
        reader: FileId,
    },
    Socket(SocketId),
    Epoll(Epoll),
    Counter {
        count: u64,
        is_semaphore: bool,
    },
    Timer {
        face: Face,
        interval: Interval,
        expiries: u64,
    },
    Signals(u64),
    /// An end of a named pipe, and whether the other end has been open in its time.
    Fifo {
        inode: Ino,
        has_met: bool,
    },
    /// An instance of inotify, whose state the disk keeps.
    Watcher,
    /// An end of a pseudo-terminal, by its number.
    Terminal {
        number: usize,
        is_master: bool,
    },
    Process(ProcessId),
}

impl Kind {
    /// For a file with no inode, the number that programs see in its place.
    pub fn number(&self, file: FileId) -> usize {
        match self {
            Kind::Text { .. } => 1,
            Kind::Input => 2,
            Kind::Lines(channel) => 3 + *channel as usize,
            Kind::PipeWriter { reader } => 10 + reader.0,
            Kind::PipeReader { .. } | Kind::Socket(_) => 10 + file.0,
            _ => 9,
        }
    }
}

pub(super) struct OpenFile {
    pub node: NodeId,
    pub kind: Kind,
    /// The mode of access, and flags such as `O_NONBLOCK`.
    pub flags: i32,
    pub references: u32,
    /// For one with no inode, what `fchmod` has set.
    pub permissions: Option<u32>,
    /// Who gets `SIGIO`: a process, or a group negated.
    pub owner: i32,
    /// The thread that last read it, or locked it.
    pub user: Option<ThreadId>,
    pub waiters: Vec<ThreadId>,
    /// Each epoll that has an interest in it, with the descriptor's number there.
    pub watchers: Vec<(FileId, i32)>,
}

/// Data to read and room to write each have a second name.
#[inline]
fn with_aliases(events: i32) -> i32 {
    let alias = |event: i32, alias: i32| if events & event != 0 { alias } else { 0 };
    events | alias(EPOLLIN, EPOLLRDNORM) | alias(EPOLLOUT, EPOLLWRNORM)
}

impl Kernel {
    /// On the caller's machine.
    pub(super) fn add_file(&mut self, kind: Kind, flags: i32) -> FileId {
        let (waiters, watchers) = Default::default();
        let flags = flags & !O_CLOEXEC;
        self.files.push(Some(Box::new(OpenFile {
            node: self.node,
            kind,
            flags,
            references: 0,
            permissions: None,
            owner: 0,
            user: None,
            waiters,
            watchers,
        })));
        FileId(self.files.len() - 1)
    }

    #[inline]
    pub(super) fn file(&mut self, file: FileId) -> &mut OpenFile {
        self.files[file.0].as_mut().expect("a descriptor or a call keeps its file open")
    }

    #[inline]
    pub(super) fn kind_of(&mut self, file: FileId) -> Option<&mut Kind> {
        self.files[file.0].as_mut().map(|file| &mut file.kind)
    }

    /// The file behind one of the caller's descriptors.
    #[inline]
    pub(super) fn lookup(&self, number: i32) -> Result<FileId, Errno> {
        let descriptor = self.processes[self.process].descriptors.get(number);
        descriptor.map(|it| it.file).ok_or(Errno(EBADF))
    }

    /// As `lookup`, for a call that may have blocked on the file.
    #[inline]
    pub(super) fn subject(&mut self, number: i32) -> Result<FileId, Errno> {
        self.threads[self.thread].call.file.map_or_else(|| self.lookup(number), Ok)
    }

    pub(super) fn put_descriptor(&mut self, number: i32, file: FileId, closes_on_exec: bool) {
        self.file(file).references += 1;
        let _ = self.close(number);
        self.processes[self.process].descriptors.put(number, Descriptor { file, closes_on_exec });
    }

    /// The caller's descriptors are below this.
    pub(super) fn descriptor_limit(&self) -> i32 {
        self.processes[self.process].limits.soft(RLIMIT_NOFILE) as i32
    }

    pub(super) fn free_descriptor(&self, least: i32) -> Option<i32> {
        let descriptors = &self.processes[self.process].descriptors;
        (least..self.descriptor_limit()).find(|&number| descriptors.get(number).is_none())
    }

    /// Gives the file the lowest free number from `least` on.
    pub(super) fn install(&mut self, file: FileId, least: i32, closes_on_exec: bool) -> Answer {
        let is_shared_eventfd =
            self.options.shares_heap && matches!(self.file(file).kind, Kind::Counter { .. });
        let number = if is_shared_eventfd {
            Some(SHARED_EVENTFDS_FROM + self.shared_eventfds.len() as i32)
        } else {
            self.free_descriptor(least)
        };
        let Some(number) = number else {
            self.file(file).references += 1;
            self.release(file);
            return fail(EMFILE);
        };
        if is_shared_eventfd {
            self.shared_eventfds.insert(number, file);
        }
        self.put_descriptor(number, file, closes_on_exec);
        Ok(number as u64)
    }

    /// A new file with a new descriptor. `flags` may hold `O_CLOEXEC`.
    pub(super) fn open_kind(&mut self, kind: Kind, flags: i32) -> Answer {
        let file = self.add_file(kind, flags);
        self.install(file, 0, flags & O_CLOEXEC != 0)
    }

    pub(super) fn close(&mut self, number: i32) -> Answer {
        let descriptor =
            self.processes[self.process].descriptors.take(number).ok_or(Errno(EBADF))?;
        self.drop_descriptor(self.process, descriptor.file);
        Ok(0)
    }

    pub(super) fn drop_descriptor(&mut self, process: ProcessId, file: FileId) {
        let (node, locked) = (self.file(file).node, self.file(file).kind.locked(file));
        self.drop_locks(node, locked, super::fs::Owner::Process(process.0));
        self.release(file);
    }

    pub(super) fn release(&mut self, id: FileId) {
        let Some(file) = &mut self.files[id.0] else { return };
        file.references -= 1;
        let Some(file) = self.files[id.0].take_if(|file| file.references == 0) else { return };
        for (epoll, number) in file.watchers {
            if let Some(Kind::Epoll(epoll)) = self.kind_of(epoll) {
                epoll.interests.remove(&(id, number));
            }
        }
        self.drop_locks(file.node, file.kind.locked(id), super::fs::Owner::File(id.0));
        self.drop_locks(file.node, file.kind.locked(id), super::fs::Owner::Whole(id.0));
        match file.kind {
            Kind::Disk { inode, .. } => self.close_inode(file.node, inode, file.flags),
            Kind::Fifo { inode, .. } => {
                self.close_fifo(id, file.node, inode);
                self.close_inode(file.node, inode, file.flags);
            }
            Kind::Watcher => {
                _ = self.machines[file.node.index()].disk.watches.watchers.remove(&id.0)
            }
            Kind::PipeReader { writer, .. } => self.notify(writer, EPOLLOUT | EPOLLERR),
            Kind::PipeWriter { reader } => self.notify(reader, EPOLLIN | EPOLLHUP),
            Kind::Socket(socket) => self.close_socket(socket),
            Kind::Terminal { number, .. } => self.close_terminal(file.node, number, id),
            Kind::Epoll(epoll) => {
                for (watched, _) in epoll.interests.into_keys() {
                    self.file(watched).watchers.retain(|(watcher, _)| *watcher != id);
                }
            }
            _ => {}
        }
    }

    /// The caller is woken when anything changes about the file.
    #[inline]
    pub(super) fn watch(&mut self, file: FileId) {
        let thread = self.thread;
        let waiters = &mut self.file(file).waiters;
        if !waiters.contains(&thread) {
            waiters.push(thread);
        }
    }

    /// Keeps the file open until the caller's call ends.
    #[inline]
    pub(super) fn hold(&mut self, file: FileId) {
        if self.threads[self.thread].call.file.replace(file).is_none() {
            self.file(file).references += 1;
        }
    }

    /// Blocks the caller on the file.
    #[inline]
    pub(super) fn wait_on<T>(&mut self, file: FileId) -> Answer<T> {
        self.watch(file);
        self.hold(file);
        Err(Halt::Blocked)
    }

    /// For a call that can do nothing yet.
    #[inline]
    pub(super) fn would_block<T>(
        &mut self,
        file: FileId,
        is_urged: bool,
        timeout: Option<i64>,
    ) -> Answer<T> {
        if is_urged || self.file(file).flags & O_NONBLOCK != 0 || self.has_waited(timeout) {
            return fail(EAGAIN);
        }
        self.wait_on(file)
    }

    /// The file may have become ready for `events`.
    pub(super) fn notify(&mut self, id: FileId, events: i32) {
        let Some(file) = &mut self.files[id.0] else { return };
        let watchers = file.watchers.len();
        if file.flags & O_ASYNC != 0 && file.owner != 0 && events & EPOLLIN != 0 {
            self.signalling.push(id);
        }
        if !file.waiters.is_empty() {
            let mut waiters = std::mem::take(&mut file.waiters);
            for thread in waiters.drain(..) {
                self.wake(thread);
            }
            self.file(id).waiters = waiters;
        }
        for place in 0..watchers {
            let (watcher, number) = self.file(id).watchers[place];
            if let Some(Kind::Epoll(epoll)) = self.kind_of(watcher)
                && let Some(interest) = epoll.interests.get_mut(&(id, number))
                && interest.events & with_aliases(events) != 0
            {
                if !std::mem::replace(&mut interest.is_queued, true) {
                    epoll.queue.push_back((id, number));
                }
                self.notify(watcher, EPOLLIN);
            }
        }
    }

    /// What the file is ready for, as `poll` and `epoll` both spell it.
    pub(super) fn readiness(&self, id: FileId) -> i32 {
        let when = |is_so: bool, events: i32| if is_so { events } else { 0 };
        let Some(file) = &self.files[id.0] else { return 0 };
        let events = match &file.kind {
            Kind::Disk { .. } | Kind::Text { .. } | Kind::Device(_) => EPOLLIN | EPOLLOUT,
            Kind::Input => match &self.machines[file.node.index()].input {
                Some((bytes, _)) => when(!bytes.is_empty(), EPOLLIN),
                None => EPOLLHUP,
            },
            Kind::Lines(_) => EPOLLOUT,
            Kind::Fifo { .. } => self.fifo_readiness(file),
            Kind::Watcher => {
                let watcher = self.machines[file.node.index()].disk.watches.watchers.get(&id.0);
                when(watcher.is_some_and(|it| it.has_events()), EPOLLIN)
            }
            Kind::PipeReader { pipe, writer } => {
                when(!pipe.bytes.is_empty(), EPOLLIN)
                    | when(self.files[writer.0].is_none(), EPOLLHUP)
            }
            Kind::PipeWriter { reader } => match self.files[reader.0].as_ref().map(|it| &it.kind) {
                Some(Kind::PipeReader { pipe, .. }) => when(pipe.room() >= PIPE_BUF, EPOLLOUT),
                _ => EPOLLOUT | EPOLLERR,
            },
            &Kind::Terminal { number, is_master } => {
                self.terminal_readiness(file.node, number, is_master)
            }
            Kind::Process(process) => when(self.processes[*process].death.is_some(), EPOLLIN),
            Kind::Socket(socket) => self.network.readiness(*socket),
            Kind::Epoll(epoll) => {
                let is_ready = |key: &(FileId, i32)| {
                    epoll
                        .interests
                        .get(key)
                        .is_some_and(|it| it.events & self.readiness(key.0) != 0)
                };
                when(epoll.queue.iter().any(is_ready), EPOLLIN)
            }
            Kind::Counter { count, .. } => {
                when(*count > 0, EPOLLIN) | when(*count < u64::MAX - 1, EPOLLOUT)
            }
            Kind::Timer { expiries, .. } => when(*expiries > 0, EPOLLIN),
            Kind::Signals(wanted) => when(self.pending(self.thread) & wanted != 0, EPOLLIN),
        };
        with_aliases(events)
    }

    /// Adds one to the eventfd with this number, whichever node it is of.
    pub fn wake_eventfd(&mut self, number: i32) {
        let Some(&file) = self.shared_eventfds.get(&number) else { return };
        if let Some(Kind::Counter { count, .. }) = self.kind_of(file) {
            *count = count.saturating_add(1).min(u64::MAX - 1);
            self.notify(file, EPOLLIN);
        }
    }

    /// Gives the node a standard input that has no end. Call it before its process starts.
    pub fn open_input(&mut self, node: NodeId) {
        self.machines[node.index()].input = Some(Default::default());
    }

    pub fn feed(&mut self, node: NodeId, more: &[u8]) {
        let Some((bytes, readers)) = &mut self.machines[node.index()].input else { return };
        bytes.extend(more);
        for file in readers.clone() {
            self.notify(file, EPOLLIN);
        }
    }
}
