//! The code in one address space, and the breakpoints in that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::tracee::Tracee;
use crate::engine::linux::code::{Binary, Emulated, Loaded};

const TRAP: u8 = 0xcc;
const PAGE_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Emulated(Emulated),
    Once,
    Lasting,
}

/// Part of a file, which a process has just mapped to run.
pub(super) struct Code {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub path: PathBuf,
    pub is_simulated: bool,
    pub is_writable: bool,
}

#[derive(Clone, Default)]
pub(super) struct Space {
    pub objects: Rc<[Loaded]>,
    /// Each with the byte that it has replaced.
    planted: FxHashMap<u64, (u8, Purpose)>,
    lasting: Vec<u64>,
}

/// Lets `change` alter the byte at each address, with one write for each page. A page that is gone is passed over.
fn patch(
    tracee: Tracee,
    addresses: &[u64],
    mut change: impl FnMut(u64, &mut u8),
) -> io::Result<()> {
    if let [address] = *addresses {
        let (start, mut word) = (address & !7, [0; 8]);
        if tracee.copy(word.as_mut_ptr(), start, 8, false).is_ok() {
            change(address, &mut word[address as usize % 8]);
            tracee.poke(start, u64::from_le_bytes(word))?;
        }
    } else if !addresses.is_empty() {
        let memory =
            File::options().read(true).write(true).open(format!("/proc/{}/mem", tracee.0))?;
        for own in
            addresses.chunk_by(|one, next| one < next && one / PAGE_BYTES == next / PAGE_BYTES)
        {
            let mut bytes = vec![0; (own[own.len() - 1] - own[0]) as usize + 1];
            if memory.read_exact_at(&mut bytes, own[0]).is_ok() {
                for address in own {
                    change(*address, &mut bytes[(address - own[0]) as usize]);
                }
                memory.write_all_at(&bytes, own[0])?;
            }
        }
    }
    Ok(())
}

impl Space {
    pub fn purpose_at(&self, address: u64) -> Option<Purpose> {
        self.planted.get(&address).map(|(_, purpose)| *purpose)
    }

    pub fn load(&mut self, tracee: Tracee, code: Code, serial: usize) -> io::Result<()> {
        let Code { addresses, offset, path, is_simulated, is_writable } = code;
        let is_apart = |it: &&Loaded| {
            it.addresses.end <= addresses.start || addresses.end <= it.addresses.start
        };
        let mut objects: Vec<_> = self.objects.iter().filter(is_apart).cloned().collect();
        if objects.len() < self.objects.len() {
            self.planted.retain(|address, _| !addresses.contains(address));
            self.lasting.retain(|address| !addresses.contains(address));
        }
        let binary = if is_simulated { Binary::copied(&path) } else { Binary::shared(&path) };
        let found = binary.and_then(|binary| Some((binary.bias_of(&addresses, offset)?, binary)));
        if let Some((bias, binary)) = found {
            let emulated = binary
                .emulated()
                .iter()
                .map(|(address, kind)| (address.wrapping_add(bias), Purpose::Emulated(*kind)));
            let wanted: Vec<_> = emulated
                .filter(|(address, _)| addresses.contains(address) && !is_writable)
                .collect();
            objects.push(Loaded { binary, bias, addresses, serial, is_still: !is_writable });
            self.objects = objects.into();
            return self.plant(tracee, &wanted);
        }
        self.objects = objects.into();
        Ok(())
    }

    /// In a file's code, only where the file's own byte still is.
    pub fn plant(&mut self, tracee: Tracee, wanted: &[(u64, Purpose)]) -> io::Result<()> {
        let new: FxHashMap<_, _> = wanted
            .iter()
            .copied()
            .filter(|(address, _)| !self.planted.contains_key(address))
            .collect();
        let addresses: Vec<_> =
            wanted.iter().map(|(address, _)| *address).filter(|it| new.contains_key(it)).collect();
        patch(tracee, &addresses, |address, byte| {
            let in_file = Loaded::at(&self.objects, address).filter(|(object, _)| object.is_still);
            let expected = in_file
                .map(|(object, address)| object.binary.code_from(address).map(|code| code[0]));
            if *byte != TRAP && expected.is_none_or(|expected| expected == Some(*byte)) {
                self.planted.insert(address, (std::mem::replace(byte, TRAP), new[&address]));
            }
        })
    }

    pub fn remove(&mut self, tracee: Tracee, addresses: &[u64]) -> io::Result<()> {
        patch(tracee, addresses, |address, byte| {
            if let Some((own, _)) = self.planted.remove(&address).filter(|_| *byte == TRAP) {
                *byte = own;
            }
        })
    }

    #[inline]
    pub fn is_armed_with(&self, addresses: &[u64]) -> bool {
        self.lasting == addresses
    }

    pub fn arm(&mut self, tracee: Tracee, addresses: &[u64]) -> io::Result<()> {
        let mut gone = std::mem::replace(&mut self.lasting, addresses.to_vec());
        gone.retain(|it| !addresses.contains(it) && self.purpose_at(*it) == Some(Purpose::Lasting));
        gone.extend(addresses.iter().filter(|it| self.purpose_at(**it) == Some(Purpose::Once)));
        self.remove(tracee, &gone)?;
        self.plant(tracee, &addresses.iter().map(|it| (*it, Purpose::Lasting)).collect::<Vec<_>>())
    }

    /// The program is about to make this memory writable. If that is code, it must find there what its file has.
    pub fn give_up(&mut self, tracee: Tracee, memory: Range<u64>) -> io::Result<()> {
        let is_touched = |it: &Loaded| {
            it.is_still && it.addresses.start < memory.end && memory.start < it.addresses.end
        };
        let Some(touched) = self.objects.iter().position(is_touched) else { return Ok(()) };
        let mut objects = self.objects.to_vec();
        objects[touched].is_still = false;
        let mut gone: Vec<_> = self
            .planted
            .keys()
            .copied()
            .filter(|it| objects[touched].addresses.contains(it))
            .collect();
        gone.sort_unstable();
        self.objects = objects.into();
        self.remove(tracee, &gone)?;
        self.give_up(tracee, memory)
    }
}
