//! The C library's functions that a run replaces.
//!
//! The start of a function is overwritten with a jump, in the child's own copy of that page. That
//! reaches every caller, and needs nothing of the linker. Where the original is still needed, the slots
//! of its callers are changed instead.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ops::Range;

use libc::*;

use super::control::{Request, control};
use super::fiber::{self, Start};
use super::{boot, heap, traps};
use crate::engine::linux::imports::{PAGE_BYTES, Slot, lookup, objects};
use crate::engine::linux::{vdso, watch};
use crate::sim::address_of;

type Destructor = Option<unsafe extern "C" fn(*mut c_void)>;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Originals {
    pub pthread_create:
        unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Start, *mut c_void) -> c_int,
    pthread_key_create: unsafe extern "C" fn(*mut pthread_key_t, Destructor) -> c_int,
    getaddrinfo: unsafe extern "C" fn(
        *const c_char,
        *const c_char,
        *const addrinfo,
        *mut *mut addrinfo,
    ) -> c_int,
    raise_exception: unsafe extern "C-unwind" fn(*mut c_void) -> c_int,
}

/// Worked out once, so that a child has only to write it.
pub(super) struct Patches {
    pub originals: Originals,
    /// The pages of each object that hold code to overwrite.
    pages: Vec<Range<usize>>,
    code: Vec<(usize, Vec<u8>)>,
    slots: Vec<(Slot, usize)>,
}

#[inline]
fn as_libc_does(result: i64) -> i64 {
    if !(-4095..0).contains(&result) {
        return result;
    }
    // SAFETY: each thread has an `errno`.
    unsafe { *__errno_location() = -result as c_int };
    -1
}

/// A trap would do as well, but takes many times as long.
extern "C" fn quick<const NUMBER: i64>(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> i64 {
    as_libc_does(traps::call(NUMBER, [a, b, c, d, e, f]))
}

extern "C" fn quick_without_address<const NUMBER: i64>(a: u64, b: u64, c: u64, d: u64) -> i64 {
    quick::<NUMBER>(a, b, c, d, 0, 0)
}

extern "C" fn any_call(number: i64, a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> i64 {
    as_libc_does(traps::call(number, [a, b, c, d, e, f]))
}

unsafe extern "C" fn create_thread(
    id: *mut pthread_t,
    wishes: *const pthread_attr_t,
    start: Start,
    argument: *mut c_void,
) -> c_int {
    extern "C" fn begin(parcel: *mut c_void) -> *mut c_void {
        boot::join_run();
        // SAFETY: the box was made below, for this call alone.
        let (start, argument) = *unsafe { Box::from_raw(parcel.cast::<(Start, *mut c_void)>()) };
        start(argument)
    }
    if !control().is_in_node() {
        super::child::abandon(
            "`build` or a checker started a thread, which only a node can do on the linux engine",
        );
    }
    // SAFETY: these are the caller's own arguments.
    unsafe { fiber::create(id, wishes, begin, Box::into_raw(Box::new((start, argument))).cast()) }
}

/// The C library has about a thousand keys, so those of a crashed node must be given back.
unsafe extern "C" fn create_key(key: *mut pthread_key_t, destructor: Destructor) -> c_int {
    let control = control();
    // SAFETY: these are the caller's own arguments, and the key is set if there is no error.
    unsafe {
        let error = (control.originals.pthread_key_create)(key, destructor);
        if error == 0 && control.is_in_node() {
            control.keys.borrow_mut().push((control.node.get(), *key));
        }
        error
    }
}

/// Answers from the roster. The C library's own search keeps caches and locks that all nodes would share.
unsafe extern "C" fn find_address(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: these are the caller's own arguments, and hints of all zeros ask for anything.
    unsafe {
        let mut hints = if hints.is_null() { std::mem::zeroed() } else { hints.read() };
        hints.ai_flags = (hints.ai_flags | AI_NUMERICHOST) & !AI_ADDRCONFIG;
        let given =
            (!name.is_null()).then(|| CStr::from_ptr(name).to_string_lossy().to_lowercase());
        let roster = control().simulation.get().map(|it| it.roster());
        let address = match given.as_deref().map(|name| name.trim_end_matches('.')) {
            Some("localhost") => Some(std::net::Ipv4Addr::LOCALHOST),
            name => roster.zip(name).and_then(|(roster, name)| roster.find(name)).map(address_of),
        };
        let number = address.and_then(|address| CString::new(address.to_string()).ok());
        (control().originals.getaddrinfo)(
            number.as_ref().map_or(name, |it| it.as_ptr()),
            service,
            &hints,
            found,
        )
    }
}

/// A program that sets a panic hook of its own would otherwise hide the panics of its tasks.
unsafe extern "C-unwind" fn raise_exception(exception: *mut c_void) -> c_int {
    if control().is_in_node() && std::thread::panicking() && boot::has_lost_panic_hook() {
        traps::ask(Request::Panic(None));
    }
    // SAFETY: this is the caller's own argument.
    unsafe { (control().originals.raise_exception)(exception) }
}

macro_rules! addresses {
    ($($name:literal => $function:expr),* $(,)?) => { [$(($name, $function as *const () as usize)),*] };
}

impl Patches {
    /// `Err` names a function that something other than the C library defines.
    pub fn plan() -> Result<Patches, String> {
        let replaced = addresses![
            c"malloc" => heap::malloc, c"calloc" => heap::calloc, c"realloc" => heap::realloc, c"free" => heap::free,
            c"memalign" => heap::memalign, c"aligned_alloc" => heap::memalign, c"posix_memalign" => heap::posix_memalign,
            c"malloc_usable_size" => heap::malloc_usable_size,
            c"exit" => traps::exit, c"abort" => traps::abort, c"syscall" => any_call,
            c"read" => quick::<SYS_read>, c"write" => quick::<SYS_write>, c"writev" => quick::<SYS_writev>,
            c"recvfrom" => quick::<SYS_recvfrom>, c"recv" => quick_without_address::<SYS_recvfrom>,
            c"sendto" => quick::<SYS_sendto>, c"send" => quick_without_address::<SYS_sendto>,
            c"epoll_wait" => quick::<SYS_epoll_wait>, c"epoll_ctl" => quick::<SYS_epoll_ctl>,
            c"clock_gettime" => quick::<SYS_clock_gettime>, c"getrandom" => quick::<SYS_getrandom>,
        ];
        let wrapped = addresses![
            c"pthread_create" => create_thread, c"pthread_key_create" => create_key,
            c"getaddrinfo" => find_address, c"_Unwind_RaiseException" => raise_exception,
        ];
        let objects = objects();
        let library = objects
            .iter()
            .find(|it| it.file_name().starts_with("libc.so"))
            .ok_or("it is linked statically")?;
        let is_libcs =
            |address: usize| library.segments(PT_LOAD).any(|(range, _)| range.contains(&address));
        // A definition in the program itself is bound when it is linked, and need not be exported.
        let linked = addresses![c"malloc" => malloc, c"getrandom" => getrandom, c"getentropy" => getentropy, c"clock_gettime" => clock_gettime];
        let is_foreign = |address: usize| {
            !is_libcs(address)
                && objects[0].segments(PT_LOAD).any(|(range, _)| range.contains(&address))
        };
        let clash = replaced
            .iter()
            .find(|(name, _)| !is_libcs(lookup(name)))
            .or(linked.iter().find(|(_, it)| is_foreign(*it)));
        if let Some((name, _)) = clash {
            return Err(format!(
                "something in it defines `{}` in place of the C library",
                name.to_string_lossy()
            ));
        }
        // `mov rax, address; jmp rax`
        let jump = |(name, to): &(&CStr, usize)| {
            (lookup(name), [&[0x48, 0xb8][..], &to.to_le_bytes(), &[0xff, 0xe0]].concat())
        };
        let in_vdso =
            vdso::patches().into_iter().map(|(offset, _, code)| (vdso::base() + offset, code));
        let code: Vec<_> = replaced.iter().map(jump).chain(in_vdso).collect();
        let segments = objects.iter().flat_map(|it| it.segments(PT_LOAD)).map(|(range, _)| range);
        let pages = segments.filter(|range| code.iter().any(|(at, _)| range.contains(at)));
        let pages = pages
            .map(|it| it.start - it.start % PAGE_BYTES..it.end.next_multiple_of(PAGE_BYTES))
            .collect();
        let others = objects
            .iter()
            .filter(|it| !std::ptr::eq(*it, library) && !it.file_name().starts_with("libgcc_s"));
        let slot = |(name, slot): (&CStr, Slot)| match wrapped.iter().find(|(own, _)| *own == name)
        {
            Some((_, hook)) => Some((slot, *hook)),
            // No backtrace gets past the C library's own `clone`.
            None if [c"posix_spawn", c"posix_spawnp"].contains(&name) => {
                Some((slot, quick::<SYS_clone> as *const () as usize))
            }
            // The watch of other engines keeps its state in statics, which are about to be reset.
            None => watch::NAMES.contains(&name.to_str().ok()?).then(|| (slot, lookup(name))),
        };
        let slots = others.flat_map(|it| it.imports()).filter_map(slot).collect();
        // SAFETY: the fields are the functions of these names, in this order.
        let originals = unsafe {
            std::mem::transmute::<[usize; 4], Originals>(
                wrapped.map(|(name, _)| lookup(name).max(1)),
            )
        };
        Ok(Patches { originals, pages, code, slots })
    }

    /// # Safety
    /// Only in the child of a fork, once its control block is in place.
    pub unsafe fn apply(&self) -> std::io::Result<()> {
        // SAFETY: no other thread runs, and each hook takes and gives what its function does.
        unsafe {
            for pages in &self.pages {
                if mprotect(pages.start as _, pages.len(), PROT_READ | PROT_WRITE | PROT_EXEC) != 0
                {
                    return Err(std::io::Error::last_os_error());
                }
            }
            for (at, code) in &self.code {
                (*at as *mut u8).copy_from_nonoverlapping(code.as_ptr(), code.len())
            }
            let mut unlocked = None;
            for (slot, function) in &self.slots {
                if unlocked.replace(slot.page()) != Some(slot.page()) && !slot.unlock() {
                    return Err(std::io::Error::last_os_error());
                }
                slot.set(*function);
            }
        }
        Ok(())
    }
}
