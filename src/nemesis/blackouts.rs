//! Coarser forms of a schedule that drops many messages.
//!
//! A dropped message is named by its place on its link, so removing one shifts all the later ones, and
//! such a schedule hardly shrinks. Cuts are named by their times, and each can go by itself.

use std::collections::BTreeMap;

use super::amount::{Lasts, Span};
use super::fault::Fault;
use super::keyword::Kind;
use super::script::Script;
use super::shorthand::Names;
use crate::random::{Choices, Key};
use crate::{NodeId, Roster, Time};

/// What a traced run shows of its faults.
#[derive(Default)]
pub(crate) struct Losses {
    /// By link: when each message left, and whether it was dropped.
    pub links: BTreeMap<(NodeId, NodeId), Vec<(Time, bool)>>,
    /// When each fault of the schedule struck.
    pub times: Vec<Time>,
}

impl Losses {
    /// `script` is the run's schedule. This keeps its faults on nodes, at their times, and cuts each link
    /// wherever it lost most messages, in a last stretch before the drops end. `variant` chooses the sizes.
    pub fn blackouts(&self, script: &Script, roster: &Roster, variant: u64) -> Option<Script> {
        let choices = Choices::new(variant);
        let draw = |what, bound: i64| choices.below(Key::named(what), bound.max(1) as u64) as i64;
        let dropped = self.links.values().flatten().filter(|(_, is_dropped)| *is_dropped);
        let end = dropped.map(|(time, _)| time.as_nanos()).max()? + 1;
        let length = (end >> draw("length", 3)).max(1);
        let slice = (length / (4 + draw("slices", 28))).max(1);
        let (start, tenths) =
            (end - length - draw("phase", slice).min(end - length), 4 + draw("tenths", 5));
        let mut faults = Vec::new();
        for (fault, time) in
            script.faults.iter().zip(&self.times).filter(|it| !it.0.acts_on_messages())
        {
            faults.push((time.as_nanos(), Fault { on: None, ..fault.clone() }));
        }
        for (&(from, to), messages) in &self.links {
            let mut slices = BTreeMap::<i64, (i64, i64)>::new();
            for (time, is_dropped) in
                messages.iter().filter(|it| (start..end).contains(&it.0.as_nanos()))
            {
                let (sent, lost) = slices.entry((time.as_nanos() - start) / slice).or_default();
                (*sent, *lost) = (*sent + 1, *lost + i64::from(*is_dropped));
            }
            let slices: Vec<_> = slices
                .iter()
                .map(|(nth, (sent, lost))| (*nth, 10 * lost >= tenths * sent))
                .collect();
            for stretch in slices.chunk_by(|one, other| one.1 == other.1).filter(|it| it[0].1) {
                let (first, last) = (stretch[0].0, stretch[stretch.len() - 1].0);
                let [from, to] = [from, to].map(|node| Some(Names::one(roster.name(node))));
                let lasts = Some(Lasts::For(Span::of_nanos((last + 1 - first) * slice)));
                faults.push((
                    start + first * slice,
                    Fault { from, to, lasts, ..Fault::of_kind(Kind::Partition) },
                ));
            }
        }
        faults.sort_by_key(|(nanos, _)| *nanos);
        let faults = faults
            .into_iter()
            .map(|(nanos, fault)| Fault { at: Some(Span::of_nanos(nanos)), ..fault });
        Some(Script { faults: faults.collect(), ..script.clone() })
            .filter(|it| it.faults.len() < script.faults.len())
    }
}
