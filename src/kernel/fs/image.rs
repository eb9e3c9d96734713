//! One state of a file's bytes, in the cache or on the disk, and the edits that change it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;

use crate::kernel::abi::PAGE_BYTES;

pub(super) const PAGE: u64 = PAGE_BYTES as u64;

/// Images share a page until one of them writes to it.
pub(super) type Page = Arc<[u8; PAGE_BYTES]>;

#[derive(Clone, Debug)]
pub(in crate::kernel) enum Edit {
    Write {
        offset: u64,
        bytes: Vec<u8>,
    },
    Grow(u64),
    Shrink(u64),
    /// Gives these bytes room on the disk.
    Reserve(Range<u64>),
    /// Zeroes these bytes, and gives back the room of the whole pages among them.
    Punch(Range<u64>),
}

impl Edit {
    /// The bytes that it takes away.
    pub(super) fn erased(&self) -> Option<Range<u64>> {
        match self {
            Edit::Shrink(length) => Some(*length..u64::MAX),
            Edit::Punch(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }

    pub(super) fn written_pages(&self) -> Range<u64> {
        match self {
            Edit::Write { offset, bytes } => pages_of(&(*offset..offset + bytes.len() as u64)),
            _ => 0..0,
        }
    }

    pub(super) fn length_after(&self, before: u64) -> u64 {
        match self {
            Edit::Write { offset, bytes } => before.max(offset + bytes.len() as u64),
            Edit::Grow(length) | Edit::Shrink(length) => *length,
            Edit::Reserve(_) | Edit::Punch(_) => before,
        }
    }
}

/// The pages that hold any of the bytes.
pub(super) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE..bytes.end.div_ceil(PAGE) }
}

/// Splits a stretch at the multiples of `unit`: each piece's offset, and its place in the stretch.
pub(super) fn pieces(
    offset: u64,
    count: usize,
    unit: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, at) = (done, offset + done as u64);
        done = count.min(done + (unit - at % unit) as usize);
        (start < count).then_some((at, start..done))
    })
}

/// A set of pages, as the start and the end of each run of them. No two runs touch.
#[derive(Clone, Default)]
pub(super) struct Extents(BTreeMap<u64, u64>);

impl Extents {
    pub fn insert(&mut self, pages: Range<u64>) {
        if self.first_absent(pages.start) >= pages.end {
            return;
        }
        let before =
            self.0.range(..=pages.start).next_back().filter(|(_, end)| **end >= pages.start);
        let (start, end) =
            (before.map_or(pages.start, |(start, _)| *start), self.first_absent(pages.end));
        self.remove(start..end);
        self.0.insert(start, end);
    }

    fn remove(&mut self, pages: Range<u64>) {
        while !pages.is_empty()
            && let Some((&start, &end)) = self.0.range(..pages.end).next_back()
            && end > pages.start
        {
            self.0.remove(&start);
            let rests = [(start, pages.start), (pages.end, end)];
            self.0.extend(rests.into_iter().filter(|(start, end)| start < end));
        }
    }

    pub fn first_absent(&self, from: u64) -> u64 {
        self.0.range(..=from).next_back().map_or(from, |(_, end)| from.max(*end))
    }

    pub fn first_present(&self, from: u64) -> Option<u64> {
        if self.first_absent(from) > from {
            return Some(from);
        }
        self.0.range(from..).next().map(|(start, _)| *start)
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(start, end)| *start..*end)
    }
}

#[derive(Clone, Default)]
pub(super) struct Image {
    /// Those that have been written. Any other is all zeros, and so is all past the length.
    pub pages: FxHashMap<u64, Page>,
    pub length: u64,
    /// The pages that have room on the disk.
    pub extents: Extents,
}

impl Image {
    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (at, range) in pieces(offset, into.len(), PAGE) {
            if let Some(page) = self.pages.get(&(at / PAGE)) {
                into[range.clone()].copy_from_slice(&page[(at % PAGE) as usize..][..range.len()]);
            }
        }
    }

    /// Leaves the length as it is.
    pub fn store(&mut self, offset: u64, bytes: &[u8]) {
        static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE_BYTES]));
        self.extents.insert(pages_of(&(offset..offset + bytes.len() as u64)));
        for (at, range) in pieces(offset, bytes.len(), PAGE) {
            let (piece, start) = (&bytes[range], (at % PAGE) as usize);
            let page = self.pages.entry(at / PAGE).or_insert_with(|| ZEROS.clone());
            if page[start..][..piece.len()] != *piece {
                Arc::make_mut(page)[start..][..piece.len()].copy_from_slice(piece);
            }
        }
    }

    pub fn zero(&mut self, bytes: Range<u64>) {
        let whole = bytes.start.div_ceil(PAGE)..bytes.end / PAGE;
        if whole.end.saturating_sub(whole.start) < self.pages.len() as u64 {
            for number in whole {
                self.pages.remove(&number);
            }
        } else {
            self.pages.retain(|number, _| !whole.contains(number));
        }
        for number in [bytes.start / PAGE, bytes.end / PAGE] {
            if let Some(page) = self.pages.get_mut(&number) {
                let within = |at: u64| at.saturating_sub(number * PAGE).min(PAGE) as usize;
                Arc::make_mut(page)[within(bytes.start)..within(bytes.end)].fill(0);
            }
        }
    }

    pub fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Write { offset, bytes } => self.store(*offset, bytes),
            Edit::Reserve(bytes) => self.extents.insert(pages_of(bytes)),
            _ => {}
        }
        if let Some(bytes) = edit.erased() {
            self.extents.remove(bytes.start.div_ceil(PAGE)..bytes.end / PAGE);
            self.zero(bytes);
        }
        self.length = edit.length_after(self.length);
    }

    /// As `apply`, but of a write it takes only the room and the length.
    pub fn apply_without_data(&mut self, edit: &Edit) {
        if let Edit::Write { .. } = edit {
            self.extents.insert(edit.written_pages());
            self.length = edit.length_after(self.length);
        } else {
            self.apply(edit);
        }
    }

    pub fn take_page(&mut self, other: &Image, number: u64) {
        match other.pages.get(&number) {
            Some(page) => self.pages.insert(number, page.clone()),
            None => self.pages.remove(&number),
        };
    }

    /// A write of what the page now holds; `None` if it is past the end.
    pub fn page_as_write(&self, number: u64) -> Option<Edit> {
        let (offset, page) = (number * PAGE, self.pages.get(&number)?);
        let count = self.length.saturating_sub(offset).min(PAGE) as usize;
        (count > 0).then(|| Edit::Write { offset, bytes: page[..count].to_vec() })
    }
}
