//! Splitting a campaign's seeds among machines.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Campaign;
use crate::Script;

/// What a shard's summary says of its campaign, so that shards can be told apart and merged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shard {
    /// From 1.
    pub index: u64,
    pub count: u64,
    /// Of the whole campaign.
    pub seeds: Range<u64>,
    pub strict: bool,
    pub checks: Vec<String>,
    pub scripts: Vec<Script>,
}

impl Shard {
    pub const COUNT_MAX: u64 = 100_000;

    /// This shard's seeds: one of `count` nearly equal stretches.
    pub fn slice(&self) -> Range<u64> {
        let total = u128::from(self.seeds.end - self.seeds.start);
        let edge = |index: u64| {
            self.seeds.start + (total * u128::from(index) / u128::from(self.count)) as u64
        };
        edge(self.index - 1)..edge(self.index)
    }
}

impl Campaign {
    /// Narrows the campaign to shard `index` of `count`.
    pub fn narrow(&mut self, index: u64, count: u64) -> Shard {
        let (checks, scripts) = (self.trial.properties.clone(), self.trial.scripts.clone());
        let shard = Shard {
            index,
            count,
            seeds: self.seeds.clone(),
            strict: self.is_strict,
            checks,
            scripts,
        };
        (self.seeds, self.scope) = (shard.slice(), super::Scope::Part);
        shard
    }
}
