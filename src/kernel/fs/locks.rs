//! Advisory locks on files.

use std::ops::Range;

use super::disk::Ino;
use crate::kernel::abi::Errno;

/// A process or an open file, by a number that no other has had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::kernel) enum Owner {
    Process(usize),
    File(usize),
    /// Taken with `flock`, which knows nothing of the other two.
    Whole(usize),
}

#[derive(Clone)]
pub(in crate::kernel) struct Lock {
    pub inode: Ino,
    pub owner: Owner,
    pub bytes: Range<u64>,
    pub is_exclusive: bool,
}

impl Lock {
    fn excludes(&self, other: &Lock) -> bool {
        let is_whole = |lock: &Lock| matches!(lock.owner, Owner::Whole(_));
        self.owner != other.owner
            && is_whole(self) == is_whole(other)
            && self.overlaps(other)
            && (self.is_exclusive || other.is_exclusive)
    }

    fn overlaps(&self, other: &Lock) -> bool {
        self.inode == other.inode
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }
}

#[derive(Clone, Default)]
pub(in crate::kernel) struct Locks {
    held: Vec<Lock>,
    /// Threads, by their numbers, each with the lock that it last waited for.
    waiters: Vec<(usize, Lock)>,
}

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn rival_of(&self, wanted: &Lock) -> Option<&Lock> {
        self.held.iter().find(|it| it.excludes(wanted))
    }

    /// The lock that is in the way of a thread that waits.
    pub fn obstacle_to(&self, thread: usize) -> Option<&Lock> {
        self.rival_of(&self.waiters.iter().find(|(other, _)| *other == thread)?.1)
    }

    /// Gives the threads that should try again.
    pub fn take(&mut self, mut wanted: Lock) -> Vec<usize> {
        assert!(self.rival_of(&wanted).is_none(), "locks that exclude each other");
        let woken = self.free(&wanted);
        let adjoins = |it: &mut Lock| {
            (it.inode, it.owner, it.is_exclusive)
                == (wanted.inode, wanted.owner, wanted.is_exclusive)
                && (it.bytes.end == wanted.bytes.start || it.bytes.start == wanted.bytes.end)
        };
        for Lock { bytes, .. } in self.held.extract_if(.., adjoins).collect::<Vec<_>>() {
            wanted.bytes = wanted.bytes.start.min(bytes.start)..wanted.bytes.end.max(bytes.end);
        }
        self.held.push(wanted);
        woken
    }

    /// Fails if the wait would close a circle of processes. As on Linux, locks of open files are left
    /// out of that. `is_waiting` says whether a thread is still in the call with which it came here.
    pub fn wait(
        &mut self,
        thread: usize,
        wanted: Lock,
        is_waiting: impl Fn(usize) -> bool,
    ) -> Result<(), Errno> {
        self.waiters.retain(|(other, _)| *other != thread && is_waiting(*other));
        let holder = |lock: &Lock| {
            self.rival_of(lock).map(|it| it.owner).filter(|it| matches!(it, Owner::Process(_)))
        };
        let awaited =
            |owner: &Owner| holder(&self.waiters.iter().find(|(_, it)| it.owner == *owner)?.1);
        if std::iter::successors(holder(&wanted), awaited)
            .take(self.waiters.len() + 1)
            .any(|it| it == wanted.owner)
        {
            return Err(Errno(libc::EDEADLK));
        }
        self.waiters.push((thread, wanted));
        Ok(())
    }

    /// Gives the threads that should try again.
    pub fn free(&mut self, freed: &Lock) -> Vec<usize> {
        let touched: Vec<_> =
            self.held.extract_if(.., |it| it.owner == freed.owner && it.overlaps(freed)).collect();
        for lock in &touched {
            let rests = [lock.bytes.start..freed.bytes.start, freed.bytes.end..lock.bytes.end];
            let rests = rests.into_iter().filter(|rest| !rest.is_empty());
            self.held.extend(rests.map(|bytes| Lock { bytes, ..*lock }));
        }
        if touched.is_empty() {
            Vec::new()
        } else {
            self.waiters.drain(..).map(|(thread, _)| thread).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte(process: usize, at: u64) -> Lock {
        Lock {
            inode: Ino(1),
            owner: Owner::Process(process),
            bytes: at..at + 1,
            is_exclusive: true,
        }
    }

    #[test]
    fn only_a_wait_that_closes_a_circle_is_refused() {
        let mut locks = Locks::default();
        for process in 0..3 {
            _ = locks.take(byte(process, process as u64));
        }
        assert_eq!(locks.wait(0, byte(0, 1), |_| true), Ok(()));
        assert_eq!(locks.wait(1, byte(1, 2), |_| true), Ok(()));
        assert_eq!(locks.wait(2, byte(2, 0), |_| true), Err(Errno(libc::EDEADLK)));
        assert_eq!(locks.wait(2, byte(2, 0), |thread| thread != 1), Ok(()));
        assert_eq!(locks.free(&byte(1, 1)), [0, 2]);
    }

    #[test]
    fn locks_that_adjoin_are_one() {
        let mut locks = Locks::default();
        for at in [0, 2, 1] {
            let _ = locks.take(byte(0, at));
        }
        assert_eq!(locks.rival_of(&byte(1, 1)).unwrap().bytes, 0..3);
    }
}
