//! Checks over the spans of time for which something is true of a site.

use std::collections::BTreeMap;

use misrule::check::{Checker, Verdict};
use misrule::history::{EventKind, History, Value};
use misrule::{Node, Time};

use super::site::DELTA;
use super::wire::{Message, Ticks};
use crate::ms;

pub const CLOCK: &str = "clock";
pub const BEGIN: &str = "that it now";
pub const END: &str = "that it no longer";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Span {
    Operational,
    Coordinator,
    Primary,
    /// Its copy is hot or primary.
    Current,
    Marks(usize),
    Synced(usize),
    /// The link is synchronised, and its recovery has been made known.
    CountsOn(usize),
    Guards(usize),
    /// As the ward sees it.
    GuardedBy(usize),
}

impl Span {
    fn words(self) -> (&'static str, Option<usize>) {
        match self {
            Span::Operational => ("is operational", None),
            Span::Coordinator => ("coordinates", None),
            Span::Primary => ("is primary", None),
            Span::Current => ("has a current copy", None),
            Span::Marks(site) => ("marks as down site", Some(site)),
            Span::Synced(site) => ("is synchronised with site", Some(site)),
            Span::CountsOn(site) => ("counts on its link to site", Some(site)),
            Span::Guards(site) => ("guards site", Some(site)),
            Span::GuardedBy(site) => ("is guarded by site", Some(site)),
        }
    }

    pub fn note(self, node: &Node<Message>, topic: &'static str) {
        let (words, site) = self.words();
        node.note(topic, (words, site.map(|site| site as u64 + 1)));
    }

    pub fn read(value: &Value) -> Option<Span> {
        let (words, site) = value.as_pair()?;
        let site = site.as_int().map_or(0, |site| site as usize - 1);
        let plain = [Span::Operational, Span::Coordinator, Span::Primary, Span::Current];
        let of_site = [Span::Marks, Span::Synced, Span::CountsOn, Span::Guards, Span::GuardedBy];
        let mut all = plain.into_iter().chain(of_site.map(|of| of(site)));
        all.find(|span| Some(span.words().0) == words.as_str())
    }
}

/// A span's site, the events that began and ended it, and its ends in both kinds of time.
pub struct Interval {
    pub site: usize,
    pub span: Span,
    pub event: usize,
    pub ended: Option<usize>,
    pub logical: (Ticks, Ticks),
    pub real: (Time, Time),
}

/// A crash ends a site's spans at its last clock value.
pub fn intervals(history: &History) -> Vec<Interval> {
    let (mut all, mut open) = (Vec::<Interval>::new(), BTreeMap::<_, usize>::new());
    let mut clocks = vec![0; history.roster.len()];
    for (event, node, kind) in history.by_nodes() {
        let (site, now) = (node.index(), history.when(event));
        match kind {
            EventKind::Note(topic, value) if topic == CLOCK => {
                clocks[site] = value.as_int().unwrap_or(0) as Ticks;
                let own = open.iter().filter(|((owner, _), _)| *owner == site);
                for (_, &index) in own {
                    all[index].logical.1 = clocks[site];
                }
            }
            EventKind::Note(topic, value) => {
                let Some(span) = Span::read(value) else { continue };
                if topic == BEGIN {
                    open.insert((site, span), all.len());
                    let (logical, real) = ((clocks[site], clocks[site]), (now, history.end));
                    all.push(Interval { site, span, event, ended: None, logical, real });
                } else if let Some(index) = open.remove(&(site, span)) {
                    (all[index].real.1, all[index].ended) = (now, Some(event));
                }
            }
            EventKind::Crash { .. } => {
                let own = open.extract_if(.., |(owner, _), _| *owner == site);
                for (_, index) in own {
                    (all[index].real.1, all[index].ended) = (now, Some(event))
                }
            }
            _ => {}
        }
    }
    all
}

impl Interval {
    pub fn lasts_past(&self, event: usize) -> bool {
        self.ended.is_none_or(|ended| ended > event)
    }

    fn is_open_when(&self, other: &Interval, in_real_time: bool) -> bool {
        if in_real_time {
            (self.real.0..self.real.1).contains(&other.real.0)
        } else {
            (self.logical.0..self.logical.1).contains(&other.logical.0)
        }
    }
}

/// Spans that must not meet, in logical time or in true time. It examines those spans.
pub struct Exclusion {
    pub property: &'static str,
    pub rule: Rule,
    pub in_real_time: bool,
}

pub enum Rule {
    /// No site is operational while another has it marked down.
    DownIsDown,
    AtMost(usize, Span),
}

impl Checker for Exclusion {
    fn property(&self) -> &str {
        self.property
    }

    fn check(&self, history: &History) -> Verdict {
        let mut all = intervals(history);
        all.retain(|it| match self.rule {
            Rule::DownIsDown => matches!(it.span, Span::Operational | Span::Marks(_)),
            Rule::AtMost(_, span) => it.span == span,
        });
        for later in &all {
            let mut open: Vec<_> =
                all.iter().filter(|it| it.is_open_when(later, self.in_real_time)).collect();
            if let Rule::AtMost(limit, _) = self.rule {
                if open.len() <= limit {
                    continue;
                }
            } else {
                let accuses = |one: &Interval, other: &Interval| {
                    one.span == Span::Marks(other.site) && other.span == Span::Operational
                };
                let Some(&other) = open.iter().find(|it| accuses(it, later) || accuses(later, it))
                else {
                    continue;
                };
                open = vec![other, later];
            }
            let fact = |it: &&Interval| match it.span {
                Span::Marks(site) => {
                    format!("{} has site-{} marked down", history.who(it.event), site + 1)
                }
                span => format!("{} {}", history.who(it.event), span.words().0),
            };
            let facts = open.iter().map(fact).collect::<Vec<_>>().join(" while ");
            let text = if self.in_real_time {
                format!(
                    "at {} of true time, {facts}; the protocol rules this out only in logical time",
                    later.real.0
                )
            } else {
                format!("at tick {} of logical time, {facts}", later.logical.0)
            };
            return Verdict::violated("overlap", text, open.iter().map(|it| it.event));
        }
        Verdict::Holds { examined: all.len() as u64 }
    }
}

/// No clock goes back, and the ends of a synchronised link stay within Δ. It examines clock values.
pub struct BoundedClocks;

impl Checker for BoundedClocks {
    fn property(&self) -> &str {
        "bounded-clocks"
    }

    fn check(&self, history: &History) -> Verdict {
        let (mut clocks, mut synced) = (vec![(0, 0); history.roster.len()], BTreeMap::new());
        let mut examined = 0;
        for (event, node, kind) in history.by_nodes() {
            let site = node.index();
            match kind {
                EventKind::Note(topic, value) if topic == CLOCK => {
                    let clock = value.as_int().unwrap_or(0) as Ticks;
                    let (before, earlier) = std::mem::replace(&mut clocks[site], (clock, event));
                    let wrong = |kind, fault: String, other| {
                        let (who, when) = (history.who(event), history.when(event));
                        let text = format!("at {when} the clock of {who} read {clock}, {fault}");
                        Verdict::violated(kind, text, [other, event])
                    };
                    if clock < before {
                        return wrong("went back", format!("back from {before}"), earlier);
                    }
                    for (other, &(theirs, noted)) in clocks.iter().enumerate() {
                        let both = [(site, other), (other, site)];
                        if clock >= theirs + DELTA
                            && both.iter().all(|it| synced.get(it) == Some(&true))
                        {
                            return wrong(
                                "too far",
                                format!("and its neighbour's {theirs}"),
                                noted,
                            );
                        }
                    }
                    examined += 1;
                }
                EventKind::Note(topic, value) => {
                    if let Some(Span::Synced(other)) = Span::read(value) {
                        synced.insert((site, other), topic == BEGIN);
                    }
                }
                EventKind::Crash { .. } => synced.retain(|(owner, _), _| *owner != site),
                _ => {}
            }
        }
        Verdict::Holds { examined }
    }
}

/// A site that stays down for 10 s is by then marked by each site that was operational all the while.
/// It examines spans of operation, and those pairs of sites.
pub struct PromptMarks;

impl Checker for PromptMarks {
    fn property(&self) -> &str {
        "prompt-marks"
    }

    fn check(&self, history: &History) -> Verdict {
        let all = intervals(history);
        let mut examined = all.iter().filter(|it| it.span == Span::Operational).count() as u64;
        for (crash, node, _) in
            history.by_nodes().filter(|it| matches!(it.2, EventKind::Crash { .. }))
        {
            let (from, due) = (history.when(crash), history.when(crash) + ms(10_000));
            let mut meanwhile =
                history.events[crash..].iter().take_while(|event| event.time <= due);
            if meanwhile.any(|event| event.node == Some(node) && event.kind == EventKind::Start) {
                continue;
            }
            let watchers = all
                .iter()
                .filter(|it| it.span == Span::Operational && it.real.0 <= from && due < it.real.1);
            for watcher in watchers {
                let mut marks = all
                    .iter()
                    .filter(|it| (it.site, it.span) == (watcher.site, Span::Marks(node.index())));
                if !marks.any(|it| (it.real.0..it.real.1).contains(&due)) {
                    let (who, down) = (history.who(watcher.event), history.who(crash));
                    let text =
                        format!("{who} had not marked {down} down 10 s after its crash at {from}");
                    return Verdict::violated("late", text, [crash]);
                }
                examined += 1;
            }
        }
        Verdict::Holds { examined }
    }
}
