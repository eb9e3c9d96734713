//! Calls on descriptors, whatever they name; and those that make pipes and counters.

use libc::*;

use crate::kernel::abi::{Answer, Errno, Guest, Memory, fail, unsupported};
use crate::kernel::descriptor::Kind;
use crate::kernel::state::{Channel, Kernel};
use crate::kernel::threads::{Descriptor, FileId};

const CHANGEABLE_FLAGS: i32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | O_ASYNC;
/// `pipe-max-size`
const PIPE_BYTES_MAX: usize = 1 << 20;
/// Every file of a 64-bit process has it, though libc calls it zero.
const LARGE_FILE: i32 = 0o100_000;

impl Kernel {
    fn set_closes_on_exec(&mut self, number: i32, closes: bool) -> Answer {
        let descriptors = &mut self.processes[self.process].descriptors;
        let descriptor = descriptors.take(number).ok_or(Errno(EBADF))?;
        descriptors.put(number, Descriptor { closes_on_exec: closes, ..descriptor });
        Ok(0)
    }

    pub(super) fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Answer {
        if first > last || flags & !(CLOSE_RANGE_CLOEXEC | CLOSE_RANGE_UNSHARE) != 0 {
            return fail(EINVAL);
        }
        for (number, _) in self.processes[self.process].descriptors.all() {
            if (first..=last).contains(&(number as u32)) {
                if flags & CLOSE_RANGE_CLOEXEC != 0 {
                    self.set_closes_on_exec(number, true)
                } else {
                    self.close(number)
                }?;
            }
        }
        Ok(0)
    }

    pub(super) fn duplicate_to(&mut self, from: i32, to: i32, flags: i32) -> Answer {
        match self.lookup(from) {
            _ if from == to || flags & !O_CLOEXEC != 0 => fail(EINVAL),
            Ok(file) if (0..self.descriptor_limit()).contains(&to) => {
                self.put_descriptor(to, file, flags != 0);
                Ok(to as u64)
            }
            _ => fail(EBADF),
        }
    }

    pub(super) fn control(
        &mut self,
        guest: &mut dyn Guest,
        number: i32,
        command: i32,
        argument: u64,
    ) -> Answer {
        let (id, value) = (self.lookup(number)?, argument as i32);
        self.is_quiet = true;
        let (limit, file) = (self.descriptor_limit(), self.file(id));
        match command {
            F_DUPFD | F_DUPFD_CLOEXEC if !(0..limit).contains(&value) => fail(EINVAL),
            F_DUPFD | F_DUPFD_CLOEXEC => self.install(id, value, command == F_DUPFD_CLOEXEC),
            F_GETFD => Ok(self.processes[self.process]
                .descriptors
                .get(number)
                .is_some_and(|it| it.closes_on_exec)
                .into()),
            F_SETFD => self.set_closes_on_exec(number, value & FD_CLOEXEC != 0),
            F_GETFL => Ok((file.flags
                | if matches!(file.kind, Kind::Disk { .. }) { LARGE_FILE } else { 0 })
                as u64),
            F_SETFL => {
                file.flags = (file.flags & !CHANGEABLE_FLAGS) | (value & CHANGEABLE_FLAGS);
                Ok(0)
            }
            F_GETLK | F_SETLK | F_SETLKW | F_OFD_GETLK | F_OFD_SETLK | F_OFD_SETLKW => {
                self.lock_bytes(guest, id, command, argument)
            }
            F_GETPIPE_SZ => Ok(self.pipe_at(id).ok_or(Errno(EBADF))?.0.capacity() as u64),
            F_SETPIPE_SZ => self.resize_pipe(id, value as u32 as usize),
            F_GETOWN => Ok(i64::from(file.owner) as u64),
            F_SETOWN if value == i32::MIN => fail(EINVAL),
            F_SETOWN => {
                file.owner = value;
                Ok(0)
            }
            // As on a kernel without them.
            F_GET_SEALS | F_ADD_SEALS | F_NOTIFY | F_SETLEASE | ..0 | 1035.. => fail(EINVAL),
            _ => unsupported(format!("with command {command}")),
        }
    }

    fn resize_pipe(&mut self, id: FileId, bytes: usize) -> Answer {
        let (pipe, _) = self.pipe_at(id).ok_or(Errno(EBADF))?;
        match bytes.max(PIPE_BUF).next_power_of_two() {
            size if size > PIPE_BYTES_MAX => fail(EPERM),
            size if size < pipe.bytes.len() => fail(EBUSY),
            size => {
                pipe.size = Some(size);
                self.notify_partners(id, EPOLLOUT);
                Ok(size as u64)
            }
        }
    }

    pub(super) fn control_device(
        &mut self,
        guest: &mut dyn Guest,
        number: i32,
        request: u32,
        argument: u64,
    ) -> Answer {
        const FIOASYNC: Ioctl = 0x5452;
        let id = self.lookup(number)?;
        self.is_quiet = true;
        match Ioctl::from(request) {
            FIOCLEX => return self.set_closes_on_exec(number, true),
            FIONCLEX => return self.set_closes_on_exec(number, false),
            switch @ (FIONBIO | FIOASYNC) => {
                let flag = if switch == FIONBIO { O_NONBLOCK } else { O_ASYNC };
                let (is_on, file) = (guest.int(argument)? != 0, self.file(id));
                file.flags = if is_on { file.flags | flag } else { file.flags & !flag };
            }
            request if let Kind::Terminal { number, is_master } = self.peek(id).kind => {
                return self.control_terminal(guest, (number, is_master), request, argument);
            }
            TCGETS if self.is_terminal(id) => {
                // Its four sets of flags, its discipline and its 19 special characters: a raw terminal.
                guest.write(argument, &[0; 36])?;
            }
            TIOCGWINSZ if self.is_terminal(id) => guest.write(argument, &[0; 8])?,
            FIONREAD => guest.put_int(argument, self.bytes_to_read(id)? as i32)?,
            FICLONE => return fail(EOPNOTSUPP),
            request => match self.file(id).kind {
                Kind::Socket(socket) => self.control_socket(guest, socket, request, argument)?,
                // No other file here is a device with requests of its own.
                _ => return fail(ENOTTY),
            },
        }
        Ok(0)
    }

    pub(super) fn is_terminal(&mut self, id: FileId) -> bool {
        matches!(self.file(id).kind, Kind::Lines(Channel::Output)) && self.machine().has_terminal
    }

    fn bytes_to_read(&mut self, id: FileId) -> Answer<usize> {
        Ok(match &self.file(id).kind {
            &Kind::Socket(socket) => self.network.unread_bytes(socket)?,
            Kind::PipeReader { .. } | Kind::PipeWriter { .. } | Kind::Fifo { .. } => {
                self.pipe_at(id).map_or(0, |(pipe, _)| pipe.bytes.len())
            }
            Kind::Watcher => self.watcher(id)?.unread_bytes(),
            Kind::Input => self.machine().input.as_ref().map_or(0, |(bytes, _)| bytes.len()),
            &Kind::Disk { inode, position, .. } => {
                self.disk().contents(inode).map_or(0, |it| it.len().saturating_sub(position))
                    as usize
            }
            _ => return fail(ENOTTY),
        })
    }

    pub(super) fn install_pair(
        &mut self,
        guest: &mut dyn Guest,
        at: u64,
        files: [FileId; 2],
        flags: i32,
    ) -> Answer {
        let numbers = files.map(|file| self.install(file, 0, flags & O_CLOEXEC != 0).ok());
        let outcome = match numbers {
            [Some(first), Some(second)] => guest.put_words(at, [second << 32 | first]),
            _ => Err(Errno(EMFILE)),
        };
        if outcome.is_err() {
            for number in numbers.into_iter().flatten() {
                _ = self.close(number as i32);
            }
        }
        Ok(outcome.map(|()| 0)?)
    }

    pub(super) fn pipe(&mut self, guest: &mut dyn Guest, at: u64, flags: i32) -> Answer {
        if flags & !(O_CLOEXEC | O_NONBLOCK) != 0 {
            return fail(EINVAL);
        }
        let writer = FileId(self.files.len() + 1);
        let reader =
            self.add_file(Kind::PipeReader { pipe: Default::default(), writer }, O_RDONLY | flags);
        self.add_file(Kind::PipeWriter { reader }, O_WRONLY | flags);
        self.install_pair(guest, at, [reader, writer], flags)
    }

    pub(super) fn open_counter(&mut self, count: u32, flags: i32) -> Answer {
        let kind = Kind::Counter { count: count.into(), is_semaphore: flags & EFD_SEMAPHORE != 0 };
        self.open_anonymous(kind, flags & !EFD_SEMAPHORE)
    }

    /// A file with no inode, which takes only the two usual flags.
    pub(super) fn open_anonymous(&mut self, kind: Kind, flags: i32) -> Answer {
        if flags & !(O_CLOEXEC | O_NONBLOCK) != 0 {
            return fail(EINVAL);
        }
        self.open_kind(kind, O_RDWR | flags)
    }
}
