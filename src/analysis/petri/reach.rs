//! What the marking graph says of a net.

use clap::ValueEnum;
use serde_json::Value;

use super::graph::MarkingGraph;
use super::invariants;
use crate::analysis::Answer;

const DEAD_LISTED_MAX: usize = 100;
const PLACES_FOR_SETS_MAX: usize = 2_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Trait {
    /// No place ever has two tokens
    Safe,
    /// Every transition can always fire again
    Live,
    /// The first marking can always be reached again
    Reversible,
    /// No marking is dead
    DeadlockFree,
}

/// For each trait, the evidence against it.
pub(super) fn traits(graph: &MarkingGraph) -> [(Trait, &'static str, Option<String>); 4] {
    let (net, ends) = (graph.net, graph.terminal_components());
    let nearest = |members: &[u32]| members.iter().min().map_or(0, |&it| it as usize);
    let crowded = (0..graph.len()).find(|&it| graph.marking(it).iter().any(|&tokens| tokens > 1));
    let starved = ends.iter().filter_map(|members| {
        let mut idle: Vec<_> = net.transitions.iter().collect();
        for &member in members {
            let marking = graph.marking(member as usize);
            idle.retain(|transition| !transition.is_enabled(&marking));
            idle.first()?;
        }
        Some((nearest(members), &idle.first()?.name))
    });
    let starved =
        starved.min().map(|(it, name)| format!("{name} can never fire from {}", graph.show(it)));
    let trap = ends.iter().map(|members| nearest(members)).filter(|&it| it > 0).min();
    [
        (Trait::Safe, "safe", crowded.map(|it| format!("the net reaches {}", graph.show(it)))),
        (Trait::Live, "live", starved),
        (
            Trait::Reversible,
            "reversible",
            trap.map(|it| format!("there is no way back from {}", graph.show(it))),
        ),
        (
            Trait::DeadlockFree,
            "deadlock-free",
            graph.dead().next().map(|it| format!("nothing can fire in {}", graph.show(it))),
        ),
    ]
}

/// For each place, the others that are ever marked together with it.
fn concurrency_sets(graph: &MarkingGraph) -> Value {
    let net = graph.net;
    let (places, words) = (net.places.len(), net.places.len().div_ceil(64));
    let (mut sets, mut bits) = (vec![0_u64; places * words], vec![0_u64; words]);
    for marking in (0..graph.len()).map(|index| graph.marking(index)) {
        let marked = || (0..places).filter(|&place| marking[place] > 0);
        bits.fill(0);
        for place in marked() {
            bits[place / 64] |= 1 << (place % 64);
        }
        for place in marked() {
            for (set, bits) in sets[place * words..].iter_mut().zip(&bits) {
                *set |= bits;
            }
        }
    }
    let mut order: Vec<_> = (0..places).collect();
    order.sort_by_key(|&place| (net.places[place].len(), &net.places[place]));
    let row = |place: usize| {
        let has = |other: usize| {
            other != place && sets[place * words + other / 64] >> (other % 64) & 1 == 1
        };
        net.show(&(0..places).map(|other| u32::from(has(other))).collect::<Vec<_>>())
    };
    order.into_iter().map(|place| (&*net.places[place], row(place))).collect()
}

pub(super) fn describe(graph: &MarkingGraph, demanded: &[Trait], answer: &mut Answer) {
    let net = graph.net;
    answer.fact("markings", graph.len());
    answer.fact("edges", graph.edge_count());
    for (which, name, evidence) in traits(graph) {
        answer.fact(&name.replace('-', "_"), evidence.is_none());
        if demanded.contains(&which) {
            answer.judge(name, evidence);
        }
    }
    answer.fact("dead_markings", graph.dead().count());
    let dead = graph.dead().take(DEAD_LISTED_MAX);
    let dead = dead.map(|it| (net.show(&graph.marking(it)), net.show_path(&graph.path_to(it))));
    answer.fact("paths_to_dead_markings", Value::from_iter(dead));
    answer.fact("place_invariants", invariants::of_places(net));
    answer.fact("transition_invariants", invariants::of_transitions(net));
    let is_small = net.places.len() <= PLACES_FOR_SETS_MAX;
    answer.fact(
        "concurrency_sets",
        if is_small { concurrency_sets(graph) } else { "too many to list".into() },
    );
}
