//! A site's two views of the network: one to mark others down by, and one to crash itself by.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::recovery::{Stage, State};
use super::site::{DELTA, Site};
use super::topology::closure;
use super::wire::{Arc, Ticks};
use super::{Bug, Layer, MARKED};

/// Whether each arc is up, and since when.
pub struct Graph(BTreeMap<Arc, (bool, Ticks)>);

pub struct Views {
    pub others: Graph,
    pub own: Graph,
    pub sites: Vec<(bool, Ticks)>,
    /// Sites to mark down once the clock has passed a time.
    doomed: Vec<(Ticks, BTreeSet<usize>)>,
}

impl Graph {
    fn new(neighbours: &[BTreeSet<usize>]) -> Graph {
        let sites = neighbours.iter().enumerate();
        Graph(
            sites
                .flat_map(|(from, all)| all.iter().map(move |&to| ((from, to), (true, 0))))
                .collect(),
        )
    }

    pub fn update(&mut self, arc: Arc, is_up: bool, time: Ticks) {
        if let Some(entry) = self.0.get_mut(&arc).filter(|entry| time > entry.1) {
            *entry = (is_up, time);
        }
    }

    pub fn is_up(&self, arc: Arc) -> bool {
        self.0[&arc].0
    }

    /// How many arcs that are up lead from each site to `goal`.
    pub fn distances_to(&self, goal: usize) -> BTreeMap<usize, usize> {
        let (mut distances, mut queue) = (BTreeMap::from([(goal, 0)]), VecDeque::from([goal]));
        while let Some(site) = queue.pop_front() {
            let further = distances[&site] + 1;
            for (&(_, other), _) in self.0.range((site, 0)..(site + 1, 0)) {
                if self.is_up((other, site)) && !distances.contains_key(&other) {
                    distances.insert(other, further);
                    queue.push_back(other);
                }
            }
        }
        distances
    }

    pub fn time(&self, arc: Arc) -> Ticks {
        self.0[&arc].1
    }

    pub fn arcs(&self, is_up: bool) -> impl Iterator<Item = (Arc, Ticks)> {
        self.0.iter().filter(move |(_, entry)| entry.0 == is_up).map(|(arc, entry)| (*arc, entry.1))
    }
}

impl Views {
    /// All is up since time 0, so that old news of broken links still applies to `own`.
    pub fn new(neighbours: &[BTreeSet<usize>]) -> Views {
        Views {
            others: Graph::new(neighbours),
            own: Graph::new(neighbours),
            sites: vec![(true, 0); neighbours.len()],
            doomed: Vec::new(),
        }
    }

    /// Only news from after `time` can then mark a site down.
    pub fn trust_all(&mut self, time: Ticks) {
        for status in self.others.0.values_mut().chain(&mut self.sites) {
            *status = (true, time);
        }
    }

    pub fn forget_suspects(&mut self) {
        self.doomed.clear();
    }

    pub fn is_up(&self, site: usize) -> bool {
        self.sites[site].0
    }

    fn is_minority(&self, group: &BTreeSet<usize>) -> bool {
        group.len() < self.sites.len().div_ceil(2)
    }
}

impl Site {
    pub fn on_report(&mut self, origin: usize, time: Ticks, arcs: &[(usize, bool)]) {
        if self.layer == Layer::Clock || !self.state.is_informed() {
            return;
        }
        for &(to, is_up) in arcs {
            self.views.others.update((origin, to), is_up, time);
            if !is_up {
                self.views.own.update((origin, to), false, time);
            }
        }
        for &(to, _) in arcs.iter().filter(|(_, is_up)| !is_up) {
            self.suspect(to);
        }
        self.test_self();
    }

    fn suspect(&mut self, site: usize) {
        let views = &self.views;
        let group = closure(site, |to| {
            views.others.arcs(true).filter(|(arc, _)| arc.1 == to).map(|(arc, _)| arc.0).collect()
        });
        if !views.is_up(site) || !views.is_minority(&group) || group.contains(&self.me) {
            return;
        }
        let entering = views
            .others
            .arcs(false)
            .filter(|(arc, _)| !group.contains(&arc.0) && group.contains(&arc.1));
        let wait =
            if self.settings.bug == Some(Bug::NoWait) { 0 } else { group.len() as u64 * DELTA };
        let due = entering.map(|(_, time)| time).max().unwrap_or(0) + wait;
        self.hold_past(due);
        self.views.doomed.push((due, group));
    }

    pub fn mark_due_sites(&mut self) {
        let due: Vec<_> = self.views.doomed.extract_if(.., |(due, _)| self.clock > *due).collect();
        for site in due.into_iter().flat_map(|(_, group)| group) {
            if self.views.is_up(site) {
                self.views.sites[site] = (false, self.clock);
                self.node.sometimes(MARKED, true);
                self.on_marked_down(site);
            }
        }
    }

    pub fn test_self(&mut self) {
        let views = &self.views;
        let reached = closure(self.me, |from| {
            views.own.arcs(true).filter(|(arc, _)| arc.0 == from).map(|(arc, _)| arc.1).collect()
        });
        let is_tested = self.state.is_informed() && self.state != State::Pause(Stage::Linking);
        if is_tested && views.is_minority(&reached) && self.settings.bug != Some(Bug::NoSelfCrash) {
            self.crash();
        }
    }
}
