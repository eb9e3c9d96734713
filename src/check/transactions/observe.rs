//! Reads transactions into what each key's writers and readers did, and finds the anomalies that one
//! transaction shows by itself.

use rustc_hash::FxHashMap;

use super::isolation::Strength;
use super::{Analysis, Datatype};
use crate::check::judgement::Unfit;
use crate::history::{Datum, Id, NIL, Status};

#[derive(Clone, Copy)]
pub(super) struct Write {
    pub value: Id,
    pub txn: u32,
    /// How many writes to this key the transaction made before it.
    pub ordinal: u32,
    pub is_last: bool,
}

/// What a committed transaction saw of the others' writes.
#[derive(Clone, Copy)]
pub(super) struct Read {
    pub txn: u32,
    /// Its place among the transaction's steps.
    pub step: u32,
    /// A register's value, or the length of a list without the reader's own appends.
    pub version: u32,
    /// Whether the transaction writes the key later, and has not yet.
    pub then_writes: bool,
}

#[derive(Default)]
pub(super) struct Key {
    pub id: Id,
    /// Sorted by value, once all are known.
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    /// Each list read that is no prefix of another, with its reader. All but the first are anomalies.
    pub lists: Vec<(u32, Vec<Id>)>,
}

impl Key {
    pub fn write_of(&self, value: Id) -> Option<usize> {
        self.writes.binary_search_by_key(&value, |write| write.value).ok()
    }
}

impl Analysis<'_> {
    pub fn observe(&mut self) -> Result<Vec<Key>, Unfit> {
        let (mut keys, mut places) = (Vec::<Key>::new(), FxHashMap::default());
        let mut list = Vec::new();
        for (txn, entry) in self.entries.iter().enumerate() {
            let unfit = |cause: &str| Unfit::new(entry, cause);
            let shape = self.datatype.shape();
            let shape = || unfit(shape);
            let steps = self.log.argument(entry).items();
            let has_steps = entry.status != Status::Ok || !self.log.argument(entry).is_nil();
            let steps = steps.filter(|_| has_steps).ok_or_else(shape)?;
            for (number, step) in (0..).zip(steps) {
                let [f, key, value] = step.step().ok_or_else(shape)?;
                let is_write = self.datatype.is_write(f.as_str().unwrap_or(""));
                let is_write = is_write.ok_or_else(shape)?;
                let id = self.ids.of(key);
                let place = *places.entry(id).or_insert_with(|| {
                    keys.push(Key { id, ..Key::default() });
                    keys.len() - 1
                });
                let key = &mut keys[place];
                if is_write {
                    let value = self.ids.of(value);
                    if self.datatype == Datatype::Register && value == self.initial {
                        return Err(unfit("a write of the initial value cannot be told from none"));
                    }
                    key.write(txn as u32, value);
                    self.is_writer[txn] = true;
                } else if entry.is_ok() {
                    self.read(key, (txn as u32, number), value, &mut list)
                        .ok_or_else(|| unfit("a read of a list must give a list or nil"))?;
                }
            }
        }
        for key in &mut keys {
            self.index_writes(key)?;
        }
        Ok(keys)
    }

    fn read(
        &mut self,
        key: &mut Key,
        (txn, step): (u32, u32),
        value: Datum,
        list: &mut Vec<Id>,
    ) -> Option<()> {
        let own = key.writes.last().filter(|write| write.txn == txn).map_or(0, |w| w.ordinal + 1);
        let own = &key.writes[key.writes.len() - own as usize..];
        let (sees_own, version) = match self.datatype {
            Datatype::Register => {
                let value = self.ids.of(value);
                (
                    own.last().is_none_or(|write| write.value == value),
                    own.is_empty().then_some(value),
                )
            }
            Datatype::List => {
                self.ids.of_items(value, list)?;
                let others = list.len().saturating_sub(own.len());
                (
                    list[others..].iter().eq(own.iter().map(|write| &write.value)),
                    Some(others as u32),
                )
            }
        };
        let id = key.id;
        if !sees_own {
            let written = own.last().map_or(NIL, |write| write.value);
            self.report("internal", Strength::UNCOMMITTED, &[txn], |this| {
                let (key, written) = (this.ids.show(id), this.ids.show(written));
                format!("T1's read of key {key} does not reflect its own write of {written}")
            });
            return Some(());
        }
        let Some(version) = version else { return Some(()) };
        if key.reads.last().is_some_and(|read| read.txn == txn && read.version != version) {
            self.report("internal", Strength::ATOMIC, &[txn], |this| {
                format!("key {} changed between two of T1's reads", this.ids.show(id))
            });
        }
        if self.datatype == Datatype::Register || self.merge(key, txn, list) {
            key.reads.push(Read { txn, step, version, then_writes: false });
        }
        Some(())
    }

    /// Whether the list agrees with the longest one so far.
    fn merge(&mut self, key: &mut Key, txn: u32, list: &[Id]) -> bool {
        if key.lists.is_empty() {
            key.lists.push((txn, Vec::new()));
        }
        let (reader, longest) = &mut key.lists[0];
        let shared = list.len().min(longest.len());
        if list[..shared] == longest[..shared] {
            if list.len() > shared {
                longest.extend_from_slice(&list[shared..]);
                *reader = txn;
            }
            return true;
        }
        self.report("incompatible-order", Strength::COMMITTED, &[*reader, txn], |this| {
            let at = longest.iter().zip(list).take_while(|(a, b)| a == b).count();
            let [id, one, other] = [key.id, longest[at], list[at]].map(|id| this.ids.show(id));
            let second = if *reader == txn { "T1 also" } else { "T2" };
            format!(
                "T1 read {one} as element {} of key {id}, but {second} read {other} there",
                at + 1
            )
        });
        key.lists.push((txn, list.to_vec()));
        false
    }

    /// A value may be tried again after a failure, but two writes that may both stand cannot be told apart.
    fn index_writes(&self, key: &mut Key) -> Result<(), Unfit> {
        let has_failed = |write: &Write| self.entries[write.txn as usize].status == Status::Fail;
        key.writes.sort_by_key(|write| write.value);
        if key.writes.windows(2).all(|pair| pair[0].value != pair[1].value) {
            return Ok(());
        }
        key.writes.sort_by_key(|write| (write.value, has_failed(write)));
        if let Some([one, other]) =
            key.writes.array_windows().find(|[a, b]| a.value == b.value && !has_failed(b))
        {
            let [value, id] = [one.value, key.id].map(|id| self.ids.show(id));
            let place = self.log.place(&self.entries[one.txn as usize]);
            let cause = format!(
                "{value} was already written to key {id} ({place}); this model needs each value to \
                 be written to a key only once"
            );
            return Err(Unfit::new(&self.entries[other.txn as usize], cause));
        }
        key.writes.dedup_by_key(|write| write.value);
        Ok(())
    }
}

impl Key {
    fn write(&mut self, txn: u32, value: Id) {
        let ordinal = match self.writes.last_mut().filter(|write| write.txn == txn) {
            Some(previous) => {
                previous.is_last = false;
                previous.ordinal + 1
            }
            None => {
                let own = self.reads.iter_mut().rev().take_while(|read| read.txn == txn);
                for read in own {
                    read.then_writes = true;
                }
                0
            }
        };
        self.writes.push(Write { value, txn, ordinal, is_last: true });
    }
}
