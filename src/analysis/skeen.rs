//! Skeen's concurrency and sender sets, from every global state of a commit protocol.

use std::collections::{BTreeMap, BTreeSet};

use clap::{Args, ValueEnum};
use serde_json::Value;

use super::Answer;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Protocol {
    #[value(name = "2pc")]
    TwoPhase,
    #[value(name = "e2pc")]
    Extended,
    #[value(name = "3pc")]
    ThreePhase,
}

#[derive(Args)]
pub(crate) struct SkeenSets {
    #[arg(ignore_case = true, default_value = "e2pc")]
    protocol: Protocol,
    /// The coordinator and the participants
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(2..=8))]
    sites: u8,
}

type Name = &'static str;
/// A state, the message that it takes, the one that it sends, and the next state. `""` is no message.
type Rule = (Name, Name, Name, Name);

impl Protocol {
    /// The coordinator's rules take a message from every participant at once.
    fn rules(self) -> Vec<Rule> {
        let mut rules = vec![
            ("q1", "", "start", "w1"),
            ("q2", "start", "yes", "p2"),
            ("q2", "start", "no", "a2"),
            ("p2", "abort", "", "a2"),
        ];
        rules.extend(match self {
            Protocol::TwoPhase => vec![("w1", "yes", "commit", "c1"), ("p2", "commit", "", "c2")],
            Protocol::Extended => vec![
                ("w1", "yes", "commit", "p1"),
                ("p2", "commit", "ack", "c2"),
                ("p1", "ack", "", "c1"),
            ],
            Protocol::ThreePhase => vec![
                ("w1", "yes", "precommit", "p1"),
                ("p2", "precommit", "ack", "b2"),
                ("p1", "ack", "commit", "c1"),
                ("b2", "commit", "", "c2"),
            ],
        });
        rules
    }
}

/// The coordinator's state, and each participant's with the message on its link.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Global {
    coordinator: Name,
    links: Vec<(Name, Name)>,
    has_lost: bool,
}

impl Global {
    fn states(&self) -> Vec<Name> {
        [self.coordinator].into_iter().chain(self.links.iter().map(|link| link.0)).collect()
    }

    fn successors(&self, rules: &[Rule]) -> Vec<Global> {
        let mut next = Vec::new();
        let coordinate = |coordinator, sent: &dyn Fn(Name) -> Name| {
            let links = self.links.iter().map(|&(state, message)| (state, sent(message))).collect();
            Global { coordinator, links, has_lost: self.has_lost }
        };
        for &(from, taken, sent, to) in rules {
            if from == self.coordinator && self.links.iter().all(|link| link.1 == taken) {
                next.push(coordinate(to, &|_| sent));
            }
            for site in (0..self.links.len()).filter(|&site| self.links[site] == (from, taken)) {
                let mut after = self.clone();
                after.links[site] = (to, sent);
                next.push(after);
            }
        }
        // The coordinator may itself be unwilling, whatever the votes.
        if self.coordinator == "w1" && self.links.iter().all(|link| matches!(link.1, "yes" | "no"))
        {
            next.push(coordinate("a1", &|vote| if vote == "yes" { "abort" } else { "" }));
        }
        next
    }

    fn losses(&self) -> impl Iterator<Item = Global> {
        let in_flight =
            (0..self.links.len()).filter(|&site| !self.has_lost && !self.links[site].1.is_empty());
        in_flight.map(|site| {
            let mut after = Global { has_lost: true, ..self.clone() };
            after.links[site].1 = "";
            after
        })
    }
}

fn is_final(state: Name) -> bool {
    state.starts_with(['a', 'c'])
}

fn listed(sets: &BTreeMap<Name, BTreeSet<Name>>) -> Value {
    let row = |set: &BTreeSet<Name>| set.iter().copied().collect::<Vec<_>>().join(" ");
    sets.iter().map(|(state, set)| (*state, row(set))).collect()
}

impl SkeenSets {
    /// Every global state with at most one message lost.
    fn globals(&self, rules: &[Rule]) -> BTreeSet<Global> {
        let links = vec![("q2", ""); usize::from(self.sites) - 1];
        let mut open = vec![Global { coordinator: "q1", links, has_lost: false }];
        let mut seen = BTreeSet::new();
        while let Some(global) = open.pop() {
            if seen.insert(global.clone()) {
                open.extend(global.successors(rules).into_iter().chain(global.losses()));
            }
        }
        seen
    }

    pub(super) fn answer(&self) -> Answer {
        let rules = self.protocol.rules();
        let (lossy, sound): (Vec<_>, Vec<_>) =
            self.globals(&rules).into_iter().partition(|it| it.has_lost);
        let mut concurrent: BTreeMap<Name, BTreeSet<Name>> = BTreeMap::new();
        for states in sound.iter().map(Global::states) {
            for (site, state) in states.iter().enumerate() {
                let others = states.iter().enumerate().filter(|(other, _)| *other != site);
                concurrent.entry(state).or_default().extend(others.map(|(_, state)| state));
            }
        }
        let mut senders: BTreeMap<Name, BTreeSet<Name>> = BTreeMap::new();
        for &(state, taken, ..) in rules.iter().filter(|rule| !rule.1.is_empty()) {
            senders
                .entry(state)
                .or_default()
                .extend(rules.iter().filter(|it| it.2 == taken).map(|it| it.0));
        }
        let sees = |state: Name, letter| concurrent[state].iter().any(|it| it.starts_with(letter));
        let restart = |state: Name| if sees(state, 'c') { "commit" } else { "abort" };
        let open = || concurrent.keys().copied().filter(|state| !is_final(state));
        let timeouts =
            senders.iter().filter_map(|(state, from)| Some((*state, restart(from.first()?))));
        let stuck = lossy.iter().filter(|it| it.successors(&rules).is_empty()).map(Global::states);
        let stuck = stuck.filter(|states| !states.iter().all(|state| is_final(state)));

        let mut answer = Answer::default();
        answer.fact("global_states", sound.len());
        answer.fact("concurrency_sets", listed(&concurrent));
        answer.fact("sender_sets", listed(&senders));
        answer.fact(
            "blocking_states",
            Value::from_iter(open().filter(|it| sees(it, 'a') && sees(it, 'c'))),
        );
        answer.fact("on_restart", Value::from_iter(open().map(|state| (state, restart(state)))));
        answer.fact("on_timeout", Value::from_iter(timeouts));
        let stuck: BTreeSet<_> = stuck.map(|states| states.concat()).collect();
        answer.fact("stuck_after_one_loss", Value::from_iter(stuck));
        answer
    }
}
