//! From the names in a script to nodes: who is watched, who is hit, and how a partition divides them.

use super::keyword::Pattern;
use super::plan::Stage;
use super::schedule::Cut;
use super::shorthand::Names;
use crate::NodeId;
use crate::error::unknown;
use crate::random::{Choices, Key};

/// What a script can see of a node while the run goes on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Standing {
    /// A bit for each of the workload's tags.
    pub tags: u64,
    pub is_down: bool,
}

#[derive(Clone, Debug)]
enum Selector {
    Each(Vec<NodeId>),
    OneOf(Vec<NodeId>),
    Tagged(u64),
    Minority(Vec<NodeId>),
    Majority(Vec<NodeId>),
}

/// A `target`, `from` or `to`, bound to a workload. Lists of nodes are sorted.
#[derive(Clone, Debug)]
pub(super) struct Selection(Vec<Selector>);

impl Selection {
    pub fn usual_for(kind: super::Kind, stage: &Stage) -> Selection {
        let mut nodes: Vec<_> = stage.roster.servers().collect();
        if nodes.is_empty() && kind.acts_on_threads() {
            nodes.extend(stage.roster.clients());
        }
        Selection(vec![if kind == super::Kind::Stall {
            Selector::Each(nodes)
        } else {
            Selector::OneOf(nodes)
        }])
    }

    pub fn bind(names: &Names, stage: &Stage) -> Result<Selection, String> {
        names
            .0
            .iter()
            .map(|name| Selector::bind(name.trim(), stage))
            .collect::<Result<_, _>>()
            .map(Selection)
    }

    /// Whether the node could be chosen just now.
    pub fn admits(&self, node: NodeId, standings: &[Standing]) -> bool {
        self.0.iter().any(|selector| match selector {
            Selector::Tagged(tag) => standings[node.index()].tags & tag != 0,
            Selector::Each(nodes)
            | Selector::OneOf(nodes)
            | Selector::Minority(nodes)
            | Selector::Majority(nodes) => nodes.binary_search(&node).is_ok(),
        })
    }

    /// Every node that could be chosen just now.
    pub fn members(&self, standings: &[Standing]) -> Vec<NodeId> {
        (0..standings.len()).map(NodeId::new).filter(|&node| self.admits(node, standings)).collect()
    }

    /// The nodes to hit. `actor`, whose step set the fault off, is among them wherever it can be.
    pub fn draw(
        &self,
        choices: &Choices,
        key: Key,
        standings: &[Standing],
        actor: Option<NodeId>,
    ) -> Vec<NodeId> {
        let mut victims = Vec::new();
        for (index, selector) in self.0.iter().enumerate() {
            let key = key.with(index as u64);
            let (mut pool, count) = match selector {
                Selector::Each(nodes) => (nodes.clone(), nodes.len()),
                Selector::OneOf(nodes) => (nodes.clone(), 1),
                Selector::Tagged(_) => (Selection(vec![selector.clone()]).members(standings), 1),
                Selector::Minority(nodes) => {
                    (nodes.clone(), (nodes.len().saturating_sub(1) / 2).max(1))
                }
                Selector::Majority(nodes) => (nodes.clone(), nodes.len() / 2 + 1),
            };
            choices.shuffle(key, &mut pool);
            pool.sort_by_key(|&node| Some(node) != actor);
            victims.extend(pool.into_iter().take(count));
        }
        victims.sort_unstable();
        victims.dedup();
        victims
    }
}

impl Selector {
    fn bind(name: &str, stage: &Stage) -> Result<Selector, String> {
        let roster = stage.roster;
        let role = roster.role(&name.replace("-*", "")).and_then(|group| group.iter().next());
        if role.or(roster.find(name)).is_some_and(|node| roster.is_spared(node)) {
            return Err(format!("no fault can hit `{name}`"));
        }
        if let Some(node) = roster.find(name) {
            return Ok(Selector::Each(vec![node]));
        }
        if let Some(group) = roster.role(name) {
            return Ok(Selector::OneOf(group.iter().collect()));
        }
        if let Some(group) = name.strip_suffix("-*").and_then(|role| roster.role(role)) {
            return Ok(Selector::Each(group.iter().collect()));
        }
        if let Some(bit) = stage.tags.iter().position(|tag| tag.eq_ignore_ascii_case(name)) {
            return Ok(Selector::Tagged(1 << bit));
        }
        let servers = roster.servers().collect();
        match &*name.to_lowercase() {
            "any" => Ok(Selector::OneOf(servers)),
            "all" => Ok(Selector::Each(servers)),
            "minority" => Ok(Selector::Minority(servers)),
            "majority" => Ok(Selector::Majority(servers)),
            _ => {
                let mut known: Vec<String> =
                    roster.roles().map(|(role, _)| role.to_owned()).collect();
                known.extend(
                    roster
                        .all()
                        .iter()
                        .map(|node| roster.name(node))
                        .filter(|n| roster.role(n).is_none()),
                );
                let words =
                    stage.tags.iter().copied().chain(["any", "minority", "majority", "all"]);
                known.extend(words.map(str::to_owned));
                Err(unknown("node, role or tag", name, known))
            }
        }
    }
}

/// Divides `others` and `victims` in a pattern. The victims are the isolated, the smaller half, the
/// bridge, or those who cannot be heard.
pub(super) fn divide(
    pattern: Pattern,
    mut victims: Vec<NodeId>,
    mut others: Vec<NodeId>,
    choices: &Choices,
    key: Key,
) -> Option<Cut> {
    if victims.is_empty() || others.is_empty() {
        return None;
    }
    choices.shuffle(key, &mut others);
    let total = victims.len() + others.len();
    let mut groups = match pattern {
        Pattern::OneWay => {
            others.sort_unstable();
            let is_outward = choices.below(key.with(u64::MAX), 2) == 0;
            let (from, to) = if is_outward { (victims, others) } else { (others, victims) };
            return Some(Cut::OneWay { from, to });
        }
        Pattern::Halves => {
            let missing = (total / 2).saturating_sub(victims.len());
            victims.extend(others.drain(..missing));
            vec![victims, others]
        }
        Pattern::Ring if total > 3 => {
            // Each node reaches a majority, and no two reach the same one.
            let reach = (total / 2).div_ceil(2);
            victims.extend(others);
            (0..total)
                .map(|first| (first..=first + reach).map(|i| victims[i % total]).collect())
                .collect()
        }
        // Three nodes in a ring would all be joined; a bridge is the nearest shape that cuts a link.
        Pattern::Bridge | Pattern::Ring if others.len() > 1 => {
            let (left, right) = others.split_at(others.len() / 2);
            vec![[left, &victims].concat(), [right, &victims].concat()]
        }
        Pattern::Isolate | Pattern::Bridge | Pattern::Ring => vec![victims, others],
    };
    for group in &mut groups {
        group.sort_unstable();
    }
    Some(Cut::Groups(groups))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many other nodes each of `count` can reach, with node 0 as the victim.
    fn reach(pattern: Pattern, count: usize) -> Vec<usize> {
        let nodes: Vec<_> = (0..count).map(NodeId::new).collect();
        let cut =
            divide(pattern, nodes[..1].to_vec(), nodes[1..].to_vec(), &Choices::new(1), Key(0))
                .unwrap();
        let reach = |&a: &NodeId| nodes.iter().filter(|&&b| a != b && !cut.severs(a, b)).count();
        let mut counts: Vec<_> = nodes.iter().map(reach).collect();
        counts[1..].sort_unstable();
        counts
    }

    #[test]
    fn each_shape_cuts_the_links_that_its_name_says() {
        assert_eq!(reach(Pattern::Isolate, 5), [0, 3, 3, 3, 3]);
        assert_eq!(reach(Pattern::Halves, 5), [1, 1, 2, 2, 2]);
        assert_eq!(reach(Pattern::Bridge, 5), [4, 2, 2, 2, 2]);
        assert_eq!(reach(Pattern::Ring, 5), [2; 5]);
        assert_eq!(reach(Pattern::Ring, 7), [4; 7]);
        assert_eq!(reach(Pattern::Ring, 3), [2, 1, 1]);
        assert_eq!(reach(Pattern::OneWay, 5).iter().sum::<usize>(), 16);
    }
}
