//! A concrete fault, moved to other steps of a run.

use super::amount::{Nth, Range};
use super::fault::Fault;
use super::keyword::{Kind, Unsynced};
use super::placement::{Opportunity, Site};
use super::schedule::Schedule;
use super::shorthand::{Names, Trigger};
use crate::{Roster, Time};

impl Schedule {
    /// The fault at each place in this run that is of its own node or link, those nearest to `time` first.
    pub fn aims_of(&self, fault: &Fault, time: Time, roster: &Roster) -> Vec<Fault> {
        let mut places: Vec<_> = self.opportunities.iter().collect();
        places.sort_by_key(|place| place.time.as_nanos().abs_diff(time.as_nanos()));
        places.into_iter().filter_map(|place| fault.aimed_at(place, roster)).collect()
    }
}

impl Fault {
    fn aimed_at(&self, place: &Opportunity, roster: &Roster) -> Option<Fault> {
        let nth = Some(Range::exactly(Nth::Count(place.ordinal as i64)));
        let is = |names: Option<&Names>, node| names.is_some_and(|it| it.0 == [roster.name(node)]);
        match place.site {
            Site::Message { from, to, name } if self.acts_on_messages() => {
                let is_on_link = is(self.from.as_ref(), from) && is(self.to.as_ref(), to);
                let message = Some(Names::one(name));
                is_on_link.then(|| Fault { message, matches: None, nth, at: None, ..self.clone() })
            }
            Site::Step(point) if !self.acts_on_messages() => {
                let watched =
                    self.target.as_ref().or(self.on.as_ref().and_then(|on| on.node.as_ref()));
                if watched.is_some() && !is(watched, point.node) {
                    return None;
                }
                let (step, name) = (Some(point.step), Some(point.name.to_owned()));
                let on = Trigger {
                    step,
                    name,
                    node: Some(Names::one(roster.name(point.node))),
                    nth,
                    matches: None,
                };
                // Of all that a crash may do, this is the likeliest to matter.
                let loses =
                    (self.kind == Kind::Crash && point.has_unsynced).then_some(Unsynced::Lose);
                Some(Fault {
                    on: Some(on),
                    at: None,
                    unsynced: self.unsynced.or(loses),
                    ..self.clone()
                })
            }
            _ => None,
        }
    }
}
