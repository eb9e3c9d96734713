//! Smith's modular analysis: explore each block alone, replace it by its outcomes, and explore the
//! net that they make when places of one name are merged.

use serde_json::{Map, Value};

use super::graph::{MarkingGraph, Unfinished};
use super::net::{Bag, Net, Transition};
use super::reach::{self, Trait};
use crate::analysis::Answer;

/// A block without its environment, and the tokens that it has of its own between uses.
struct Block {
    net: Net,
    idle: Vec<u32>,
}

impl Block {
    fn of(net: &Net) -> Block {
        let (mut net, mut idle) = (net.clone(), net.dense(&net.start));
        net.transitions.retain(|it| !it.is_environment);
        for &(place, _) in net.inputs.iter().flatten() {
            idle[place] = 0;
        }
        Block { net, idle }
    }

    fn entered(&self, input: &Bag) -> Vec<u32> {
        self.net.dense(input).iter().zip(&self.idle).map(|(input, idle)| input + idle).collect()
    }

    /// The final markings from one input, and how many markings lie on the way.
    fn outcomes(&self, input: &Bag, limit: usize) -> Result<(Vec<Bag>, usize), Unfinished> {
        let graph = MarkingGraph::explore(&self.net, &self.entered(input), limit)?;
        let outcome = |dead| {
            let tokens = graph.marking(dead).into_iter().zip(&self.idle);
            tokens
                .map(|(all, idle)| all.saturating_sub(*idle))
                .enumerate()
                .filter(|it| it.1 > 0)
                .collect()
        };
        Ok((graph.dead().map(outcome).collect(), graph.len()))
    }

    /// Why the block is not well formed, when entered with its first input.
    fn flaw(&self, limit: usize) -> Result<Option<String>, Unfinished> {
        let (input, mut closed) = (&self.net.inputs[0], self.net.clone());
        let tokens = |bag: &Bag| bag.iter().map(|it| u64::from(it.1)).sum::<u64>();
        for (number, outcome) in self.outcomes(input, limit)?.0.into_iter().enumerate() {
            if tokens(&outcome) != tokens(input) {
                let outcome = closed.show(&closed.dense(&outcome));
                return Ok(Some(format!(
                    "the outcome {outcome} is not one token for each process"
                )));
            }
            let name = format!("again{}", number + 1);
            closed.transitions.push(Transition {
                name,
                inputs: outcome,
                outputs: input.clone(),
                ..Transition::default()
            });
        }
        let graph = MarkingGraph::explore(&closed, &self.entered(input), limit)?;
        let traits = reach::traits(&graph).into_iter();
        let mut flaws =
            traits.filter(|it| matches!(it.0, Trait::Safe | Trait::Live)).filter_map(|it| it.2);
        let has_inputs =
            |&it: &usize| input.iter().all(|&(place, count)| graph.marking(it)[place] >= count);
        let astray = || {
            (1..graph.len())
                .find(has_inputs)
                .map(|it| format!("all its inputs are marked in {}", graph.show(it)))
        };
        Ok(flaws.next().or_else(astray))
    }
}

/// Tokens may arrive one by one, so part of an allowed input is wrong only if nothing more can come.
fn stray_input(graph: &MarkingGraph, allowed: &[Bag]) -> Option<String> {
    let mut places: Vec<_> = allowed.iter().flatten().map(|it| it.0).collect();
    places.dedup();
    let allowed: Vec<_> = allowed.iter().map(|bag| graph.net.dense(bag)).collect();
    let is_stray = |&index: &usize| {
        let marking = graph.marking(index);
        let fits = allowed.iter().any(|input| places.iter().all(|&it| marking[it] <= input[it]));
        !fits || (graph.targets(index).is_empty() && places.iter().any(|&it| marking[it] > 0))
    };
    (0..graph.len()).find(is_stray).map(|it| format!("the joined net reaches {}", graph.show(it)))
}

/// A net with no `input` is joined as it is. Gives the joined net.
pub(super) fn analyse(
    parts: &[(String, Net)],
    limit: usize,
    answer: &mut Answer,
) -> Result<Net, Unfinished> {
    let (mut joined, mut summaries, mut allowed) = (Net::default(), Map::new(), Vec::new());
    let has_frame = parts.iter().any(|(_, net)| net.inputs.is_empty());
    for (number, (name, net)) in parts.iter().enumerate() {
        let mut import = |bag: &Bag| joined.import(net, bag, str::to_owned);
        let (mut transitions, mut start) = (Vec::new(), Bag::new());
        if net.inputs.is_empty() {
            start = import(&net.start);
            transitions.extend(net.transitions.iter().map(|it| Transition {
                inputs: import(&it.inputs),
                outputs: import(&it.outputs),
                ..it.clone()
            }));
        } else {
            let block = Block::of(net);
            for input in &net.inputs {
                let (outcomes, markings) = block.outcomes(input, limit)?;
                let shown = |bag: &Bag| net.show(&net.dense(bag));
                let heading = format!("{name} from {} ({markings} markings)", shown(input));
                summaries.insert(heading, outcomes.iter().map(shown).collect());
                for outcome in &outcomes {
                    let name = format!("{name}_{}", transitions.len() + 1);
                    let (inputs, outputs) = (import(input), import(outcome));
                    transitions.push(Transition { name, inputs, outputs, ..Transition::default() });
                }
            }
            if number == 0 && !has_frame {
                start = import(&net.inputs[0]);
            }
            allowed.push((name, net.inputs.iter().map(import).collect::<Vec<_>>()));
            answer.judge(&format!("{name} well-formed"), block.flaw(limit)?);
        }
        joined.transitions.extend(transitions);
        for (place, count) in start {
            super::net::add(&mut joined.start, place, count);
        }
    }
    answer.fact("outcomes", Value::Object(summaries));
    let graph = MarkingGraph::explore(&joined, &joined.dense(&joined.start), limit)?;
    reach::describe(&graph, &[], answer);
    for (name, inputs) in allowed {
        answer.judge(&format!("{name} allowed-inputs"), stray_input(&graph, &inputs));
    }
    Ok(joined)
}
