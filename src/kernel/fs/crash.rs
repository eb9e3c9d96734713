//! What a loss of power leaves of a disk.

use std::collections::BTreeMap;

use super::contents::Contents;
use super::disk::{Disk, Ino};
use super::image::PAGE;
use super::remains::Draw;
use crate::nemesis::Unsynced;
use crate::sim::Fallout;

pub(in crate::kernel) const SECTOR_BYTES: u64 = 512;

#[derive(Default)]
pub(in crate::kernel) struct Losses {
    pub names: Vec<String>,
    /// Each file, with how many of its unsynced edits are not whole, and how many it had.
    pub files: Vec<(Ino, usize, usize)>,
}

/// How many of `count` things, which reach the disk in order, have done so.
fn reached(fallout: Fallout, count: usize, draw: Draw) -> usize {
    match fallout {
        Fallout::KeepAll => count,
        Fallout::LoseAll => 0,
        _ if draw(2) == 0 => count,
        _ => draw(count as u64 + 1) as usize,
    }
}

impl Disk {
    /// Whether a crash could lose anything, what guests have stored through mappings included.
    pub fn is_at_risk(&mut self) -> bool {
        let (mut edits, tick) = (self.unsynced_names.len(), self.tick());
        for file in self.edited.clone() {
            if let Some(contents) = self.contents(file) {
                contents.absorb(tick);
                edits += contents.unsynced.len();
            }
        }
        edits > 0
    }

    /// Keeps what POSIX promises and what the script's `kind` adds, and of the rest what `fallout` says.
    pub fn crash(&mut self, kind: Option<Unsynced>, fallout: Fallout, draw: Draw) -> Losses {
        if kind == Some(Unsynced::Ext4) {
            return self.crash_as_ext4(fallout == Fallout::Torn, draw);
        }
        // Losing everything is the simplest story, so it is the likeliest.
        let fallout =
            if fallout == Fallout::Drawn && draw(3) == 0 { Fallout::LoseAll } else { fallout };
        let names = self.lose_names(&mut |count| {
            if kind == Some(Unsynced::KeepNames) { count } else { reached(fallout, count, draw) }
        });
        let files = self.restart(|contents| {
            let count = contents.unsynced.len();
            let (reached, grain) = match fallout {
                Fallout::Torn => (count, Some(SECTOR_BYTES)),
                Fallout::Drawn => (reached(fallout, count, draw), (draw(2) == 0).then_some(PAGE)),
                _ => (reached(fallout, count, draw), None),
            };
            contents.crash(reached, grain, draw)
        });
        Losses { names, files }
    }

    /// Keeps what ext4 does in its default mode. Its journal holds some first part of all changes of
    /// names and lengths, and at least what the syncs have needed.
    fn crash_as_ext4(&mut self, is_torn: bool, draw: Draw) -> Losses {
        let commit = match draw(3) {
            0 => self.committed,
            1 => self.clock,
            _ => self.committed + draw(self.clock - self.committed + 1),
        };
        self.unsynced_names.retain(|change| change.tick > commit);
        let names = self.lose_names(&mut |_| 0);
        let grain = if is_torn { SECTOR_BYTES } else { PAGE };
        Losses {
            names,
            files: self.restart(|contents| contents.crash_ordered(commit, grain, draw)),
        }
    }

    /// Lets `crash` deal with each edited file, and forgets all that was only in memory.
    fn restart(
        &mut self,
        mut crash: impl FnMut(&mut Contents) -> usize,
    ) -> Vec<(Ino, usize, usize)> {
        let mut files = Vec::new();
        for file in std::mem::take(&mut self.edited) {
            let Some(contents) = self.contents(file) else { continue };
            let (count, damaged) = (contents.unsynced.len(), crash(contents));
            assert!(damaged <= count, "a crash loses only unsynced edits");
            if damaged > 0 {
                files.push((file, damaged, count));
            }
        }
        self.committed = self.clock;
        self.close_all();
        files
    }

    /// Undoes the changes of names after each folder's `cut`, and gives the names that are affected.
    fn lose_names(&mut self, cut: &mut dyn FnMut(usize) -> usize) -> Vec<String> {
        let changes: Vec<_> = self.unsynced_names.drain(..).map(|change| change.steps).collect();
        let mut counts = BTreeMap::<Ino, usize>::new();
        for (step, before) in changes.iter().flatten().rev() {
            self.set(step.folder, &step.name, *before);
            *counts.entry(step.folder).or_default() += 1;
        }
        for count in counts.values_mut() {
            *count = cut(*count);
        }
        let mut lost = Vec::new();
        for change in &changes {
            let is_kept = change.iter().all(|(step, _)| counts[&step.folder] > 0);
            for (step, _) in change {
                counts
                    .entry(step.folder)
                    .and_modify(|left| *left = if is_kept { left.saturating_sub(1) } else { 0 });
                if is_kept {
                    self.set(step.folder, &step.name, step.inode);
                }
            }
            lost.extend(change.first().filter(|_| !is_kept).map(|(step, _)| self.spell_step(step)));
        }
        lost
    }
}
