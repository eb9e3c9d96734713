//! Drawing what a fault does to its victims.

use std::sync::Arc;

use super::{BY, Director};
use crate::NodeId;
use crate::nemesis::amount::{Amount, Range, Span};
use crate::nemesis::keyword::{DiskMode, Kind, Pattern};
use crate::nemesis::plan::Rule;
use crate::nemesis::schedule::{Between, Cut, Effect};
use crate::nemesis::select::{Selection, divide};
use crate::nemesis::shorthand::Shape;
use crate::random::{Key, MILLION};

const DRIFT: Key = Key::named("drift");
const SHAPE: Key = Key::named("shape");
const SLOW_DISK_DEFAULT: Span =
    Range { low: Amount::Share(MILLION / 100), high: Amount::Share(MILLION / 10) };

impl Director {
    pub(super) fn effects_of(&self, rule: &Rule, key: Key, victims: Vec<NodeId>) -> Vec<Effect> {
        let fault = &rule.fault;
        if fault.kind == Kind::Partition {
            return self
                .cut(rule, key.and(SHAPE), victims)
                .map(Effect::Partition)
                .into_iter()
                .collect();
        }
        if fault.kind == Kind::Reset {
            let side = |side: &Option<Selection>| match side {
                Some(side) => side.members(&self.standings),
                None => self.plan.roster.all().iter().collect(),
            };
            let is_around_target = rule.from.is_none() && rule.to.is_none();
            let one = if is_around_target { victims } else { side(&rule.from) };
            let sides = Some(Between(one, side(&rule.to)));
            let sides = sides.filter(|sides| !sides.0.is_empty() && !sides.1.is_empty());
            return sides.map(Effect::Reset).into_iter().collect();
        }
        if fault.kind == Kind::Stall {
            return victims.into_iter().flat_map(|node| self.stalls(rule, key, node)).collect();
        }
        let effect = |node: NodeId| {
            let key = key.with(node.index() as u64);
            match (fault.kind, fault.mode) {
                (Kind::Crash, _) => Effect::Crash { node, unsynced: fault.unsynced },
                (Kind::Kill | Kind::Stop, _) => {
                    Effect::Halt { node, is_gentle: fault.kind == Kind::Stop }
                }
                (Kind::Throttle, _) => Effect::Throttle {
                    node,
                    by_nanos: fault.by.map_or(0, |by| self.draw(by, key.and(BY))),
                },
                (Kind::Clock, _) => Effect::Clock {
                    node,
                    offset_nanos: fault.offset.map_or(0, |offset| self.draw(offset, key.and(BY))),
                    drift_ppm: fault
                        .drift
                        .map_or(0, |d| self.choices.between(key.and(DRIFT), d.low.0, d.high.0)),
                },
                (_, Some(mode)) => {
                    let by =
                        (mode == DiskMode::Slow).then(|| fault.by.unwrap_or(SLOW_DISK_DEFAULT));
                    Effect::Disk {
                        node,
                        mode,
                        by_nanos: by.map_or(0, |by| self.draw(by, key.and(BY))),
                    }
                }
                _ => rule.own.map_or(Effect::Pause { node }, |name| Effect::Own { node, name }),
            }
        };
        victims.into_iter().map(effect).collect()
    }

    /// A rule that names no place has several drawn, since most are not passed again while they wait. Half
    /// are atomic instructions, of which a program has far fewer than of the others.
    fn stalls(&self, rule: &Rule, key: Key, node: NodeId) -> Vec<Effect> {
        const PASSES: [u64; 8] = [1, 1, 1, 1, 2, 2, 3, 5];
        let (fault, key) = (&rule.fault, key.with(node.index() as u64));
        let count =
            if fault.place.is_some() { 1 } else { 4 << self.choices.below(key.and(SHAPE), 4) };
        let stall = |number| {
            let (key, named) = (key.with(number), fault.place.as_deref().map(Arc::from));
            let draw =
                |what: u64, bound: usize| self.choices.below(key.with(what), bound as u64) as usize;
            let place = named.or_else(|| {
                let kinds = self.plan.places_of(node)?;
                let kinds: Vec<_> = kinds.iter().filter(|places| !places.is_empty()).collect();
                let places = kinds.get(draw(0, kinds.len().max(1)))?;
                Some(Arc::from(&*places[draw(1, places.len())]))
            })?;
            let drawn = || if fault.place.is_some() { 1 } else { PASSES[draw(2, PASSES.len())] };
            let nth = fault.nth.map_or_else(drawn, |nth| nth.draw(&self.choices, key.with(2), 1));
            Some(Effect::Stall { node, place, nth, by_nanos: self.draw(fault.by?, key.and(BY)) })
        };
        (0..count).filter_map(stall).collect()
    }

    fn cut(&self, rule: &Rule, key: Key, victims: Vec<NodeId>) -> Option<Cut> {
        let roster = &self.plan.roster;
        // Clients reach everyone, unless the script names one, or there is no other server to cut off.
        let all_but = |side: &[NodeId]| -> Vec<NodeId> {
            let has_clients =
                self.plan.has_lone_server || side.iter().any(|&node| roster.is_client(node));
            let clients = roster.clients().filter(|_| has_clients);
            let mut others: Vec<_> =
                roster.servers().chain(clients).filter(|it| !side.contains(it)).collect();
            others.sort_unstable();
            others
        };
        let members = |side: &Selection| side.members(&self.standings);
        if rule.from.is_some() || rule.to.is_some() {
            let (from, to) = (rule.from.as_ref().map(members), rule.to.as_ref().map(members));
            let from = from.unwrap_or_else(|| all_but(to.as_deref().unwrap_or_default()));
            let to = to.unwrap_or_else(|| all_but(&from));
            return (!from.is_empty() && !to.is_empty()).then_some(Cut::OneWay { from, to });
        }
        if !rule.groups.is_empty() {
            let mut groups: Vec<_> = rule.groups.iter().map(members).collect();
            if let [only] = &groups[..] {
                groups.push(all_but(only));
            }
            groups.retain(|group| !group.is_empty());
            return (groups.len() > 1).then_some(Cut::Groups(groups));
        }
        let pattern = match rule.fault.shape {
            // These only part the others from each other, and clients do not speak to each other.
            Some(Shape::Named(Pattern::Bridge | Pattern::Ring)) if self.plan.has_lone_server => {
                Pattern::Halves
            }
            Some(Shape::Named(pattern)) => pattern,
            _ if rule.fault.target.is_some() => Pattern::Isolate,
            _ => Pattern::Halves,
        };
        let others = all_but(&victims);
        if others.is_empty() && victims.len() > 1 {
            return Some(Cut::Groups(victims.into_iter().map(|node| vec![node]).collect()));
        }
        divide(pattern, victims, others, &self.choices, key)
    }
}
