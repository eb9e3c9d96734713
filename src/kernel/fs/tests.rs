//! Syncs and crashes, against a model that keeps whole copies of a file.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::image::PAGE;
use super::*;
use crate::nemesis::Unsynced;
use crate::sim::Fallout;

/// A disk with one durable, empty file.
#[derive(Clone)]
struct Bench {
    disk: Disk,
    file: Ino,
}

impl Bench {
    fn new() -> Bench {
        let mut disk = Disk::default();
        disk.add(Disk::ROOT, Body::Folder(Folder::default()), 0o755);
        disk[Disk::ROOT].links = 1;
        let file = disk.plant("/f", b"");
        Bench { disk, file }
    }

    fn edit(&mut self, edit: Edit) {
        self.disk.edit(&Host::default(), self.file, edit, false).unwrap();
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        self.edit(Edit::Write { offset, bytes: bytes.to_vec() });
    }

    fn sync(&mut self, scope: Scope) {
        let mark = self.disk.begin_sync(&scope);
        self.disk.end_sync(&scope, mark);
    }

    fn fail_sync(&mut self) {
        let scope = Scope::Whole(self.file);
        let mark = self.disk.begin_sync(&scope);
        self.disk.fail_sync(&scope, mark, 2);
    }

    fn step(name: &str, inode: Option<Ino>) -> Step {
        Step { folder: Disk::ROOT, name: name.into(), inode }
    }

    /// Makes a file, which is the one that is edited from now on.
    fn create(&mut self, name: &str) {
        self.file = self.disk.add(Disk::ROOT, Body::File(Contents::default()), 0o644);
        self.disk.change(vec![Bench::step(name, Some(self.file))], false);
    }

    fn read(&mut self, name: &str) -> Option<Vec<u8>> {
        let file = self.disk.child(&Host::default(), Disk::ROOT, name.as_bytes())?;
        self.disk.contents(file)?.read(&Host::default(), 0, usize::MAX).ok()
    }

    /// With no fallout, it is a crash of ext4.
    fn crashed(&self, fallout: Option<Fallout>, seed: u64) -> Bench {
        let (mut bench, mut random) = (self.clone(), StdRng::seed_from_u64(seed));
        let draw = &mut |bound| random.random_range(0..bound);
        bench.disk.is_at_risk();
        match fallout {
            Some(fallout) => bench.disk.crash(None, fallout, draw),
            None if seed.is_multiple_of(4) => {
                bench.disk.crash(Some(Unsynced::Ext4), Fallout::Torn, draw)
            }
            None => bench.disk.crash(Some(Unsynced::Ext4), Fallout::Drawn, draw),
        };
        bench
    }

    fn durable(&self) -> Vec<u8> {
        self.crashed(Some(Fallout::LoseAll), 0).read("f").unwrap()
    }

    /// All that crashes of ext4 leave of these files, with `-` for one that is missing.
    fn on_ext4(&self, names: &[&str]) -> Vec<String> {
        let outcome = |seed| {
            let mut bench = self.crashed(None, seed);
            let texts = names.iter().map(|name| bench.read(name).unwrap_or(b"-".to_vec()));
            String::from_utf8(texts.collect::<Vec<_>>().join(&b',')).unwrap()
        };
        (0..400).map(outcome).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

fn random_edit(random: &mut StdRng, model: &mut Vec<u8>) -> Edit {
    let start = random.random_range(0..4 * PAGE as usize);
    let end = start + random.random_range(1..2 * PAGE as usize);
    let length = model.len();
    match random.random_range(0..10) {
        0 => {
            model.resize(start, 0);
            if start < length { Edit::Shrink(start as u64) } else { Edit::Grow(start as u64) }
        }
        1 => {
            model[start.min(length)..end.min(length)].fill(0);
            Edit::Punch(start as u64..end as u64)
        }
        2 => Edit::Reserve(start as u64..end as u64),
        _ => {
            model.resize(length.max(end), 0);
            model[start..end].fill(random.random());
            Edit::Write { offset: start as u64, bytes: model[start..end].to_vec() }
        }
    }
}

#[test]
fn a_crash_keeps_what_was_synced_and_invents_nothing() {
    for seed in 0..150 {
        let (mut random, mut bench) = (StdRng::seed_from_u64(seed), Bench::new());
        let scope = Scope::Whole(bench.file);
        // Every state since the one that is durable, and the sync under way with the state it covers.
        let (mut states, mut pending) = (vec![Vec::new()], None);
        for _ in 0..random.random_range(1..60) {
            if random.random_range(0..8) > 0 {
                let mut state = states[states.len() - 1].clone();
                bench.edit(random_edit(&mut random, &mut state));
                states.push(state);
            } else if let Some((mark, place)) = pending.take() {
                bench.disk.end_sync(&scope, mark);
                states.drain(..place);
            } else {
                pending = Some((bench.disk.begin_sync(&scope), states.len() - 1));
            }
        }
        assert!(bench.read("f").as_ref() == states.last(), "seed {seed}");
        assert!(bench.durable() == states[0], "seed {seed}");
        assert!(
            bench.crashed(Some(Fallout::KeepAll), 0).read("f").as_ref() == states.last(),
            "seed {seed}"
        );
        for fallout in [Some(Fallout::Drawn), Some(Fallout::Torn), None] {
            let left = bench.crashed(fallout, seed).read("f").unwrap();
            assert!(states.iter().any(|state| state.len() <= left.len()), "seed {seed}");
            assert!(states.iter().any(|state| state.len() >= left.len()), "seed {seed}");
            for (at, byte) in left.iter().enumerate() {
                assert!(
                    states.iter().any(|it| it.get(at).unwrap_or(&0) == byte),
                    "seed {seed}, byte {at}"
                );
            }
        }
    }
}

#[test]
fn the_cache_and_the_disk_agree_after_any_mix_of_partial_and_failed_syncs() {
    for seed in 0..300 {
        let (mut random, mut bench) = (StdRng::seed_from_u64(seed), Bench::new());
        let (mut model, mut pending) = (Vec::new(), Vec::new());
        for _ in 0..40 {
            match random.random_range(0..6) {
                0 => {
                    let start = random.random_range(0..4) * PAGE;
                    let scope = if random.random() {
                        Scope::Disk
                    } else {
                        Scope::Bytes(bench.file, start..start + PAGE)
                    };
                    pending.push((bench.disk.begin_sync(&scope), scope));
                }
                1 if !pending.is_empty() => {
                    let (mark, scope) = pending.remove(random.random_range(0..pending.len()));
                    if seed % 2 == 1 && random.random() {
                        bench.disk.fail_sync(&scope, mark, 0);
                    } else {
                        bench.disk.end_sync(&scope, mark);
                    }
                }
                _ => bench.edit(random_edit(&mut random, &mut model)),
            }
        }
        assert!(bench.read("f").unwrap() == model, "seed {seed}");
        bench.disk.evict(bench.file).unwrap();
        let kept = bench.crashed(Some(Fallout::KeepAll), 0).read("f").unwrap();
        bench.disk.sync_all();
        assert!(bench.durable() == kept && bench.read("f").unwrap() == kept, "seed {seed}");
        assert!(seed % 2 == 1 || kept == model, "seed {seed}");
    }
}

#[test]
fn a_failed_sync_drops_its_pages_until_they_are_written_again() {
    let mut bench = Bench::new();
    bench.write(0, b"old");
    bench.sync(Scope::Disk);
    bench.write(0, b"new");
    bench.fail_sync();
    bench.sync(Scope::Disk);
    assert_eq!((bench.read("f").unwrap(), bench.durable()), (b"new".into(), b"old".into()));
    let mut evicted = bench.clone();
    evicted.disk.evict(bench.file).unwrap();
    assert_eq!(evicted.read("f").unwrap(), b"old");
    bench.write(3, b"!");
    bench.sync(Scope::Disk);
    assert_eq!(bench.durable(), b"new!");
}

#[test]
fn each_file_that_was_open_hears_of_a_failure_once() {
    let mut bench = Bench::new();
    bench.write(0, b"x");
    bench.fail_sync();
    let told = [0, 0, 2, 1, 1].map(|handle| bench.disk.take_failure(bench.file, handle));
    assert_eq!(told, [true, false, false, true, false]);
}

#[test]
fn a_file_that_is_never_synced_takes_bounded_memory_and_is_not_durable() {
    let mut bench = Bench::new();
    for round in 0..10_000 {
        bench.write(0, &[round as u8; 1_000]);
    }
    assert!(bench.disk.contents(bench.file).unwrap().unsynced.len() < 100);
    assert_eq!(bench.durable(), b"");
}

#[test]
fn a_sync_of_a_folder_leaves_out_later_names() {
    let (mut bench, scope) = (Bench::new(), Scope::Whole(Disk::ROOT));
    bench.create("early");
    let mark = bench.disk.begin_sync(&scope);
    bench.create("late");
    bench.disk.end_sync(&scope, mark);
    let mut left = bench.crashed(Some(Fallout::LoseAll), 0);
    assert_eq!((left.read("early"), left.read("late")), (Some(Vec::new()), None));
}

#[test]
fn ext4_leaves_a_first_part_of_what_was_appended() {
    let (mut bench, mut all) = (Bench::new(), Vec::new());
    for byte in 1..=6 {
        bench.write(all.len() as u64, &[byte; 3_000]);
        all.extend([byte; 3_000]);
        if byte == 1 {
            bench.sync(Scope::data_of(bench.file));
        }
    }
    let left = bench.on_ext4(&["f"]);
    assert!(left.iter().all(|it| it.len() >= 3_000 && all.starts_with(it.as_bytes())));
    assert!([3_000, 8_192, 18_000].iter().all(|length| left.iter().any(|it| it.len() == *length)));
    assert!(
        (0..400).any(|seed| bench
            .crashed(Some(Fallout::Drawn), seed)
            .read("f")
            .unwrap()
            .contains(&0))
    );
}

#[test]
fn ext4_overwrites_pages_in_any_order() {
    let mut bench = Bench::new();
    bench.write(0, &[b'o'; 3 * PAGE as usize]);
    bench.sync(Scope::Disk);
    bench.write(0, b"a");
    bench.write(PAGE, b"b");
    let firsts: Vec<_> =
        bench.on_ext4(&["f"]).iter().map(|it| [&it[..1], &it[4096..4097]].concat()).collect();
    assert_eq!(firsts, ["ab", "ao", "ob", "oo"]);
}

#[test]
fn ext4_writes_a_file_before_it_replaces_another_but_not_before_it_takes_a_new_name() {
    for (name, wanted) in [("f", &["new", "old"][..]), ("g", &["", "-", "new"])] {
        let mut bench = Bench::new();
        bench.write(0, b"old");
        bench.sync(Scope::Disk);
        bench.create("temporary");
        bench.write(0, b"new");
        bench.disk.change(
            vec![Bench::step(name, Some(bench.file)), Bench::step("temporary", None)],
            false,
        );
        assert_eq!(bench.on_ext4(&[name]), wanted);
    }
}

#[test]
fn ext4_writes_a_file_that_was_emptied_when_it_is_closed() {
    let mut bench = Bench::new();
    bench.write(0, b"old");
    bench.sync(Scope::Disk);
    bench.edit(Edit::Shrink(0));
    bench.write(0, b"new");
    bench.disk.closed(bench.file);
    bench.create("g");
    assert_eq!(bench.on_ext4(&["f", "g"]), [",-", "new,", "new,-", "old,-"]);
}

#[test]
fn ext4_keeps_names_in_order_and_a_sync_of_a_new_file_keeps_those_before_it() {
    let mut bench = Bench::new();
    bench.create("a");
    bench.create("b");
    assert_eq!(bench.on_ext4(&["a", "b"]), [",", ",-", "-,-"]);
    bench.sync(Scope::Whole(bench.file));
    assert_eq!(bench.on_ext4(&["a", "b"]), [","]);
}

#[test]
fn holes_take_no_room() {
    let mut bench = Bench::new();
    bench.write(0, &[1; 3 * PAGE as usize]);
    bench.edit(Edit::Punch(100..2 * PAGE + 100));
    bench.edit(Edit::Grow(1 << 30));
    bench.edit(Edit::Reserve(3 * PAGE..4 * PAGE));
    let contents = bench.disk.contents(bench.file).unwrap();
    assert_eq!((contents.allocated_bytes(), contents.next_hole(0)), (3 * PAGE, PAGE));
    assert_eq!(
        (contents.next_data(PAGE), contents.next_hole(2 * PAGE)),
        (Some(2 * PAGE), 4 * PAGE)
    );
    assert_eq!(contents.next_data(4 * PAGE), None);
}
