//! Deadlock detectors, judged against the true wait-for graph.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::{Checker, Verdict};
use crate::history::{EventKind, History, Label, Stop, Value};

/// Judges a deadlock detector against the graph that `wait`, `hold` and `release` describe.
///
/// The detector [notes](crate::Node::note) each [declaration](Detection::declaration) and each
/// [abort](Detection::abort). A lock may be released at another node than granted it. An aborted owner
/// leaves the graph at once and for good, and a crash removes what that node recorded. It examines
/// waits and declarations.
#[derive(Clone, Copy, Debug)]
pub struct Detection(Demand);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Demand {
    NoPhantom,
    NoStale,
    Complete(Option<Duration>),
}

impl Detection {
    /// The topic of a note that declares a deadlock.
    pub const DECLARE: &str = "deadlock";
    /// The topic of a note that aborts owners.
    pub const ABORT: &str = "abort";

    /// Checks `no-phantom`: each declared cycle exists, or did until an abort broke it.
    pub fn no_phantom() -> Detection {
        Detection(Demand::NoPhantom)
    }

    /// Checks `no-stale`: no declared cycle has already been broken by an abort.
    pub fn no_stale() -> Detection {
        Detection(Demand::NoStale)
    }

    /// Checks `detection`: a member of each lasting cycle is declared, `within` this long of the
    /// cycle's last arc, or else by the end of the run.
    pub fn complete(within: Option<Duration>) -> Detection {
        Detection(Demand::Complete(within))
    }

    /// The value to note under [`DECLARE`](Self::DECLARE). `victim` lists the owners that make up the
    /// victim. In `cycle` each owner waits for the next; leave it empty if the detector does not know it.
    pub fn declaration(victim: &[Label], cycle: &[Label]) -> Value {
        vec![names(victim), names(cycle)].into()
    }

    /// The value to note under [`ABORT`](Self::ABORT).
    pub fn abort(owners: &[Label]) -> Value {
        names(owners)
    }
}

fn names(owners: &[Label]) -> Value {
    owners.iter().map(|owner| Value::from(&*owner.to_string())).collect::<Vec<_>>().into()
}

fn read_names(value: &Value) -> Option<Vec<&str>> {
    value.as_list()?.iter().map(Value::as_str).collect()
}

/// A waiter, a holder in its way, and the events of the wait and the hold.
#[derive(Clone, Copy)]
struct Edge<'a> {
    waiter: &'a str,
    resource: &'a Label,
    holder: &'a str,
    events: [usize; 2],
}

#[derive(Default)]
struct Graph<'a> {
    waits: BTreeMap<&'a str, BTreeMap<&'a Label, usize>>,
    holds: BTreeMap<&'a Label, BTreeMap<&'a str, usize>>,
    aborted: BTreeSet<&'a str>,
    declared: BTreeSet<&'a str>,
    /// For each waiter and holder, the abort that broke a cycle through them.
    broken: BTreeMap<(&'a str, &'a str), usize>,
}

impl<'a> Graph<'a> {
    fn edges(&self, waiter: &'a str) -> impl Iterator<Item = Edge<'a>> {
        let waits = self.waits.get(waiter).into_iter().flatten();
        waits.flat_map(move |(&resource, &wait)| {
            let holders = self.holds.get(resource).into_iter().flatten();
            // An owner that upgrades its own lock waits only for the other holders.
            holders.filter(move |(holder, _)| **holder != waiter).map(move |(&holder, &hold)| {
                Edge { waiter, resource, holder, events: [wait, hold] }
            })
        })
    }

    /// Each owner that `start` waits for, however indirectly, with the last edge of a shortest path.
    fn reach(&self, start: &'a str, allows: impl Fn(&Edge) -> bool) -> BTreeMap<&'a str, Edge<'a>> {
        let (mut reached, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
        while let Some(waiter) = queue.pop_front() {
            for edge in self.edges(waiter).filter(&allows) {
                reached.entry(edge.holder).or_insert_with(|| {
                    queue.push_back(edge.holder);
                    edge
                });
            }
        }
        reached
    }

    fn waits_for(&self, waiter: &'a str, holder: &str) -> bool {
        self.reach(waiter, |_| true).contains_key(holder)
    }

    /// A cycle through `owner` that was whole by the event `closed` and has no declared member.
    fn undeclared_cycle(&self, owner: &'a str, closed: usize) -> Option<Vec<Edge<'a>>> {
        let reached = self.reach(owner, |edge| {
            edge.events.iter().all(|&event| event <= closed) && !self.declared.contains(edge.holder)
        });
        let mut cycle = vec![*reached.get(owner)?];
        while let Some(edge) = cycle.last().filter(|edge| edge.waiter != owner) {
            cycle.push(reached[edge.waiter]);
        }
        cycle.reverse();
        Some(cycle)
    }

    fn abort(&mut self, owner: &'a str, event: usize) {
        let mut members: BTreeSet<_> = self.reach(owner, |_| true).into_keys().collect();
        members.retain(|member| self.waits_for(member, owner));
        let edges: Vec<_> = members.iter().flat_map(|member| self.edges(member)).collect();
        for edge in edges.iter().filter(|edge| members.contains(edge.holder)) {
            self.broken.insert((edge.waiter, edge.holder), event);
        }
        self.aborted.insert(owner);
        self.waits.remove(owner);
        for holders in self.holds.values_mut() {
            holders.remove(owner);
        }
    }

    fn judge(&self, victim: &[&'a str], cycle: &[&'a str]) -> Truth {
        let stale = |abort: Option<&usize>| abort.map_or(Truth::Phantom, |&it| Truth::Stale(it));
        if cycle.is_empty() {
            if victim.iter().any(|owner| self.waits_for(owner, owner)) {
                return Truth::Real;
            }
            let mut broken = self.broken.iter();
            return stale(broken.find(|((waiter, _), _)| victim.contains(waiter)).map(|it| it.1));
        }
        let pairs: Vec<_> =
            cycle.iter().copied().zip(cycle.iter().copied().cycle().skip(1)).collect();
        if !victim.iter().any(|owner| cycle.contains(owner)) {
            Truth::Phantom
        } else if pairs.iter().all(|pair| self.edges(pair.0).any(|edge| edge.holder == pair.1)) {
            Truth::Real
        } else {
            let aborts: Option<Vec<_>> = pairs.iter().map(|pair| self.broken.get(pair)).collect();
            stale(aborts.and_then(|aborts| aborts.into_iter().max()))
        }
    }
}

enum Truth {
    Real,
    /// With the abort that broke the cycle.
    Stale(usize),
    Phantom,
}

impl Checker for Detection {
    fn property(&self) -> &str {
        match self.0 {
            Demand::NoPhantom => "no-phantom",
            Demand::NoStale => "no-stale",
            Demand::Complete(_) => "detection",
        }
    }

    fn check(&self, history: &History) -> Verdict {
        let owners = owner_names(history);
        let mut graph = Graph::default();
        // The events that closed a cycle, each with an owner on it.
        let mut closings: VecDeque<(usize, &str)> = VecDeque::new();
        let within = if let Demand::Complete(within) = self.0 { within } else { None };
        let is_overdue = |closed, now: crate::Time| {
            within.is_some_and(|within| now.since(history.when(closed)) > within)
        };
        let mut examined = 0;
        for (index, node, kind) in history.by_nodes() {
            while let Some((closed, owner)) =
                closings.pop_front_if(|(closed, _)| is_overdue(*closed, history.when(index)))
            {
                if let Some(cycle) = graph.undeclared_cycle(owner, closed) {
                    return missed(history, &cycle, closed, within);
                }
            }
            match kind {
                EventKind::Wait(lock) | EventKind::Hold(lock) | EventKind::Release(lock) => {
                    let (owner, resource) = (&*owners[&lock.owner], &lock.resource);
                    if graph.aborted.contains(owner) {
                        continue;
                    }
                    let waits = graph.waits.entry(owner).or_default();
                    let holders = graph.holds.entry(resource).or_default();
                    if matches!(kind, EventKind::Wait(_)) {
                        waits.entry(resource).or_insert(index);
                        examined += 1;
                    } else if matches!(kind, EventKind::Hold(_)) {
                        waits.remove(resource);
                        holders.entry(owner).or_insert(index);
                    } else {
                        waits.remove(resource);
                        holders.remove(owner);
                        continue;
                    }
                    if matches!(self.0, Demand::Complete(_)) && graph.waits_for(owner, owner) {
                        closings.push_back((index, owner));
                    }
                }
                EventKind::Crash { .. } => {
                    let survives = |event: usize| history.events[event].node != Some(node);
                    for waits in graph.waits.values_mut() {
                        waits.retain(|_, event| survives(*event));
                    }
                    for holders in graph.holds.values_mut() {
                        holders.retain(|_, event| survives(*event));
                    }
                }
                EventKind::Note(topic, value) if topic == Detection::ABORT => {
                    let Some(aborted) = read_names(value) else { return unreadable(topic, value) };
                    for owner in aborted {
                        graph.abort(owner, index);
                    }
                }
                EventKind::Note(topic, value) if topic == Detection::DECLARE => {
                    let parts =
                        value.as_pair().and_then(|it| read_names(it.0).zip(read_names(it.1)));
                    let Some((victim, cycle)) = parts else { return unreadable(topic, value) };
                    examined += 1;
                    let wrong = |kind, why: &str, abort: Option<usize>| {
                        let (who, when) = (history.who(index), history.when(index));
                        let known = |owner: &&str| owners.values().any(|it| it == owner);
                        let named: Vec<_> = victim.iter().copied().filter(known).collect();
                        let text = format!(
                            "{who} declared a {kind} deadlock against {} at {when}: {why}",
                            if named.is_empty() { &victim } else { &named }.join(" and ")
                        );
                        Verdict::violated(kind, text, abort.into_iter().chain([index]))
                    };
                    match (graph.judge(&victim, &cycle), self.0) {
                        (Truth::Real, _) => graph.declared.extend(&victim),
                        (Truth::Phantom, Demand::NoPhantom) => {
                            return wrong("phantom", "it is on no such cycle", None);
                        }
                        (Truth::Stale(abort), Demand::NoStale) => {
                            return wrong("stale", "an abort had broken the cycle", Some(abort));
                        }
                        _ => {}
                    }
                }
                _ => {}
            }
        }
        for (closed, owner) in closings {
            let Some(cycle) = graph.undeclared_cycle(owner, closed) else { continue };
            let had_time =
                history.stop == Stop::Idle || within.is_none() && !history.stop.is_early();
            return if had_time || is_overdue(closed, history.end) {
                missed(history, &cycle, closed, within)
            } else {
                Verdict::Unknown("the run ended before a cycle was due to be declared".into())
            };
        }
        Verdict::Holds { examined }
    }
}

/// Notes name owners as text.
fn owner_names(history: &History) -> BTreeMap<&Label, String> {
    let mut owners = BTreeMap::new();
    for (_, _, kind) in history.by_nodes() {
        if let EventKind::Wait(lock) | EventKind::Hold(lock) | EventKind::Release(lock) = kind {
            owners.entry(&lock.owner).or_insert_with(|| lock.owner.to_string());
        }
    }
    owners
}

fn unreadable(topic: &str, value: &Value) -> Verdict {
    Verdict::Unknown(format!(
        "cannot judge the note `{topic} {value}`: `Detection` did not make it"
    ))
}

fn missed(history: &History, cycle: &[Edge], closed: usize, within: Option<Duration>) -> Verdict {
    let step =
        |it: &Edge| format!("{} waits for {}, held by {}", it.waiter, it.resource, it.holder);
    let steps: Vec<_> = cycle.iter().map(step).collect();
    let (kind, fate) = within.map_or(("missed", "never declared".to_owned()), |within| {
        ("late", format!("not declared within {within:?}"))
    });
    let text =
        format!("a cycle closed at {} was {fate}: {}", history.when(closed), steps.join("; "));
    Verdict::violated(kind, text, cycle.iter().flat_map(|edge| edge.events))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::notation::{history, violation};

    const CYCLE: [&str; 4] = ["1 a hold s x", "1 b hold t y", "2 b wait s y", "2 a wait t x"];

    /// Each note takes the place of a `start` line.
    fn noted(lines: &[&[&'static str]], notes: &[EventKind]) -> History {
        let mut history = history(&lines.concat());
        let places = history.events.iter_mut().filter(|event| event.kind == EventKind::Start);
        for (event, note) in places.zip(notes) {
            event.kind = note.clone();
        }
        history
    }

    fn declare(victim: &'static str, cycle: &[&'static str]) -> EventKind {
        let cycle: Vec<Label> = cycle.iter().map(|&owner| owner.into()).collect();
        EventKind::Note(Detection::DECLARE.into(), Detection::declaration(&[victim.into()], &cycle))
    }

    #[test]
    fn a_declaration_needs_its_victim_on_a_true_cycle() {
        let check = |lines: &[&'static str], note| {
            Detection::no_phantom().check(&noted(&[lines, &["3 c wait r x", "4 c start"]], &[note]))
        };
        assert_eq!(check(&CYCLE, declare("s", &[])), Verdict::Holds { examined: 4 });
        assert_eq!(check(&CYCLE, declare("s", &["s", "t"])), Verdict::Holds { examined: 4 });
        for wrong in [declare("r", &[]), declare("r", &["s", "t"]), declare("s", &["s", "r"])] {
            assert_eq!(violation(check(&CYCLE, wrong)).kind, "phantom");
        }
        assert_eq!(violation(check(&CYCLE[..3], declare("s", &[]))).kind, "phantom");
    }

    #[test]
    fn a_cycle_that_an_abort_broke_is_stale_and_no_phantom() {
        let abort = EventKind::Note(Detection::ABORT.into(), Detection::abort(&["t".into()]));
        for late in [declare("s", &[]), declare("s", &["s", "t"])] {
            let history = noted(&[&CYCLE, &["3 a start", "4 b start"]], &[abort.clone(), late]);
            assert_eq!(violation(Detection::no_stale().check(&history)).witness, [4, 5]);
            assert_eq!(Detection::no_phantom().check(&history), Verdict::Holds { examined: 3 });
        }
    }

    #[test]
    fn a_lasting_cycle_must_be_declared_in_time() {
        let within = |millis| Detection::complete(Some(Duration::from_millis(millis)));
        let declared = noted(&[&CYCLE, &["9 a start"]], &[declare("t", &[])]);
        assert_eq!(within(7).check(&declared), Verdict::Holds { examined: 3 });
        assert_eq!(violation(within(6).check(&declared)).kind, "late");
        let silent = history(&CYCLE);
        assert_eq!(violation(Detection::complete(None).check(&silent)).witness, [0, 1, 2, 3]);
        assert!(matches!(within(6).check(&silent), Verdict::Unknown(_)));
    }
}
