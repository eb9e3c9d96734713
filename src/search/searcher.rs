//! Search strategies: which run to make for each seed.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::Time;
use crate::nemesis::{Mode, Variation};
use crate::random::{Choices, Key};
use crate::results::{Attempt, Strategy};

/// The soonest that any run has reached a feature.
struct Lead {
    attempt: Rc<Attempt>,
    time: Time,
    /// How many runs have reached it, plus how many have set out from it.
    wear: u64,
}

/// The search within one block of seeds.
pub(super) struct Searcher {
    strategy: Strategy,
    window: Time,
    leads: Vec<Lead>,
    places: FxHashMap<u64, usize>,
}

impl Searcher {
    pub fn new(strategy: Strategy, window_nanos: i64) -> Searcher {
        Searcher {
            strategy,
            window: Time::from_nanos(window_nanos),
            leads: Vec::new(),
            places: FxHashMap::default(),
        }
    }

    pub fn attempt(&mut self, seed: u64) -> Attempt {
        /// One run in this many starts afresh, as do the first few of a block.
        const FRESH: u64 = 4;
        let mode = Mode::Watchful;
        // Most edges are taken by every run, so the rare ones are harder to come by.
        let rivals = if self.strategy == Strategy::Coverage { 1_024 } else { 32 };
        let place = seed % Strategy::Guided.memory();
        if self.strategy == Strategy::Random {
            return Attempt::of(seed);
        }
        // Varied runs can hide a bug that plain ones find. With half of them plain, none takes more than twice the runs.
        if place % 2 == 1 {
            return Attempt::of(seed - place + place / 2);
        }
        let choices = Choices::new(seed);
        let draw =
            |what: u64, bound| choices.below(const { Key::named("guided") }.with(what), bound);
        if self.leads.is_empty() || place < 32 || draw(0, FRESH) == 0 {
            return Attempt { seed, variation: Variation { mode, branches: Vec::new() } };
        }
        let rivals = (0..rivals).map(|rival| draw(10 + rival, self.leads.len() as u64) as usize);
        let chosen = rivals.min_by_key(|&lead| self.cost(&self.leads[lead])).unwrap_or(0);
        let lead = &mut self.leads[chosen];
        lead.wear += 1;
        // Mostly just after the feature, sometimes a good while after, and sometimes on the way to it.
        let left = self.window.as_nanos() - lead.time.as_nanos();
        let time = if draw(3, 4) == 0 {
            lead.time.plus(-((draw(1, lead.time.as_nanos() as u64) >> (2 + draw(2, 8))) as i64))
        } else {
            lead.time.plus(1 + (draw(1, left as u64) >> (2 + draw(2, 8))) as i64)
        };
        let mut attempt = Attempt::clone(&lead.attempt);
        attempt.variation.branches.retain(|(branch, _)| *branch < time);
        attempt.variation.branches.push((time, seed));
        attempt
    }

    /// Rare leads are the best, unless there is no time left to follow them.
    fn cost(&self, lead: &Lead) -> u64 {
        let eighths_gone = (lead.time.as_nanos() / (self.window.as_nanos() / 8 + 1)) as u64;
        lead.wear * (8 + eighths_gone * eighths_gone)
    }

    pub fn learn(&mut self, attempt: &Attempt, features: &[(u64, Time)]) {
        let mut shared = None;
        // Up to its last branch, the run only repeated its parent.
        let own_from = attempt.variation.branches.last().map_or(Time::ZERO, |(time, _)| *time);
        for &(feature, time) in
            features.iter().filter(|(_, time)| (own_from..self.window).contains(time))
        {
            let mut share = || Rc::clone(shared.get_or_insert_with(|| Rc::new(attempt.clone())));
            let place = *self.places.entry(feature).or_insert(self.leads.len());
            match self.leads.get_mut(place) {
                None => self.leads.push(Lead { attempt: share(), time, wear: 1 }),
                // The sooner a state is reached, the more of the window is left to build on it.
                Some(lead) if time < lead.time => {
                    *lead = Lead { attempt: share(), time, wear: lead.wear + 1 }
                }
                Some(lead) => lead.wear += 1,
            }
        }
    }
}
