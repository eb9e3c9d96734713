//! This program's own code, in which nodes' threads are stalled.

use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use libc::{PF_X, PROT_EXEC, PROT_READ, PROT_WRITE, PT_LOAD};

use super::interruptions::{TRAP, WIRES};
use crate::engine::linux::code::{Binary, Emulated, Loaded};
use crate::engine::linux::imports::{PAGE_BYTES, objects};

const OWN_FILE: &str = "/proc/self/exe";

/// It is whole before it is set, since a run's process may be forked at any moment.
pub(super) static PROGRAM: OnceLock<Option<Arc<Binary>>> = OnceLock::new();

/// Reads the program's symbols once, and not in each run.
pub(in crate::engine) fn prepare_for_stalls() {
    PROGRAM.get_or_init(|| Binary::open(Path::new(OWN_FILE)).inspect(|it| it.read_ahead()));
}

/// A function of this program's that asks the processor for random numbers.
pub(in crate::engine) fn user_of_rdrand() -> Option<String> {
    let program = Binary::open(Path::new(OWN_FILE))?;
    let (address, _) = program.emulated().iter().find(|(_, it)| *it != Emulated::Identity)?;
    Some(program.frame_at(*address).function)
}

pub(super) struct OwnCode {
    program: Option<Arc<Binary>>,
    /// The program first.
    objects: Option<Rc<[Loaded]>>,
    is_writable: bool,
}

impl OwnCode {
    pub fn new(program: Option<Arc<Binary>>) -> OwnCode {
        OwnCode { program, objects: None, is_writable: false }
    }

    #[inline]
    pub fn objects(&mut self) -> Rc<[Loaded]> {
        let find = || {
            let load = |(serial, object): (usize, crate::engine::linux::imports::Object)| {
                let binary = match serial {
                    0 => self.program.take().or_else(|| Binary::open(Path::new(OWN_FILE))),
                    _ => Binary::open(object.path()),
                }?;
                let (code, _) = object.segments(PT_LOAD).find(|(_, flags)| flags & PF_X != 0)?;
                let addresses = code.start as u64..code.end as u64;
                Some(Loaded {
                    binary,
                    bias: object.base as u64,
                    addresses,
                    serial,
                    is_still: serial == 0,
                })
            };
            objects().into_iter().enumerate().filter_map(load).collect()
        };
        Rc::clone(self.objects.get_or_insert_with(find))
    }

    /// Lets breakpoints be planted, and tells their handler where the bytes that they replace are.
    fn open_up(&mut self) -> std::io::Result<()> {
        let objects = self.objects();
        let Some(Loaded { binary, bias, addresses, .. }) = objects.first().filter(|it| it.is_still)
        else {
            return Ok(());
        };
        let Some((text, bytes)) = binary.code().max_by_key(|(_, bytes)| bytes.len()) else {
            return Ok(());
        };
        let (first_page, text) =
            (addresses.start as usize / PAGE_BYTES * PAGE_BYTES, (text + bias) as usize);
        // SAFETY: the pages are this process's own copy, and the binary lasts as long as the process.
        unsafe {
            if libc::mprotect(
                first_page as _,
                addresses.end as usize - first_page,
                PROT_READ | PROT_WRITE | PROT_EXEC,
            ) != 0
            {
                return Err(std::io::Error::last_os_error());
            }
            ((*WIRES).text, (*WIRES).text_end, (*WIRES).original) =
                (text, text + bytes.len(), bytes.as_ptr().addr());
        }
        self.is_writable = true;
        Ok(())
    }

    /// Those of the addresses that may have a breakpoint.
    fn within_text(
        &mut self,
        addresses: &[u64],
    ) -> std::io::Result<impl Iterator<Item = usize> + use<>> {
        if !self.is_writable && !addresses.is_empty() {
            self.open_up()?;
        }
        // SAFETY: the wires are in place, and only the driver sets these.
        let text = unsafe { (*WIRES).text..(*WIRES).text_end };
        Ok(addresses
            .iter()
            .map(|it| *it as usize)
            .filter(|it| text.contains(it))
            .collect::<Vec<_>>()
            .into_iter())
    }

    /// They are planted just as a node's thread is resumed, since the driver's own hits take them out.
    pub fn arm(&mut self, addresses: &[u64]) -> std::io::Result<()> {
        let wanted = self.within_text(addresses)?;
        // SAFETY: the old and the new are all in the text, which is writable; and no node's thread runs.
        unsafe {
            let wires = &mut *WIRES;
            for &address in &wires.armed[..wires.armed_count] {
                *(address as *mut u8) = *((address - wires.text + wires.original) as *const u8);
            }
            wires.armed_count =
                wires.armed.iter_mut().zip(wanted).map(|(place, address)| *place = address).count();
        }
        Ok(())
    }

    pub fn is_armed(&self, address: u64) -> bool {
        // SAFETY: the wires are in place, and only the driver sets these.
        let wires = unsafe { &*WIRES };
        wires.armed[..wires.armed_count].contains(&(address as usize))
    }

    pub fn plant_once(&mut self, addresses: &[u64]) -> std::io::Result<()> {
        let wanted = self.within_text(addresses)?;
        // SAFETY: each is the start of an instruction in the text, and their handler is in place.
        unsafe {
            (*WIRES).is_surveying = true;
            for address in wanted {
                (address as *mut u8).write_volatile(TRAP);
            }
        }
        Ok(())
    }

    pub fn stray_hits(&mut self) -> Vec<u64> {
        let mut hits = Vec::new();
        // SAFETY: the handler only adds to the list, and may do so between any two of these steps.
        unsafe {
            while hits.len() < (&raw const (*WIRES).stray_count).read_volatile() {
                hits.push((&raw const (*WIRES).strays[hits.len()]).read_volatile() as u64);
            }
            (*WIRES).stray_count = 0;
        }
        hits
    }
}
