//! Byzantine agreement, after Lamport, Shostak and Pease, "The Byzantine Generals Problem".
//!
//! A node is faulty if it lies or crashes at any time in the run. What it decides is not judged.

use std::collections::BTreeMap;

use super::{Checker, Verdict};
use crate::history::{EventKind, History, Value};
use crate::wording::counted;
use crate::{Group, NodeId};

/// The name of the work of deciding.
pub(crate) const AGREEMENT: &str = "agreement";

/// How many nodes a protocol allows to be faulty. A violation then says whether its run kept to that.
#[derive(Clone, Debug, Default)]
pub struct Tolerance {
    bounds: Vec<(Vec<Group>, usize)>,
    needs_equal_inputs: bool,
}

impl Tolerance {
    /// Also, at most `faulty` of the nodes of these roles together.
    #[must_use]
    pub fn at_most(mut self, faulty: usize, among: impl IntoIterator<Item = Group>) -> Tolerance {
        self.bounds.push((among.into_iter().collect(), faulty));
        self
    }

    /// Also, the honest nodes' inputs must be equal.
    #[must_use]
    pub fn on_equal_inputs(self) -> Tolerance {
        Tolerance { needs_equal_inputs: true, ..self }
    }

    /// The kind tells the two cases apart, so that an expected failure cannot hide a real one.
    fn violated(&self, history: &History, kind: &str, text: String, at: [usize; 2]) -> Verdict {
        let faulty = faulty(history);
        let count = |groups: &[Group]| {
            groups.iter().flat_map(|group| group.iter()).filter(|it| faulty[it.index()]).count()
        };
        let all = counted(count(&[history.roster.all()]), "faulty node");
        if self.bounds.is_empty() {
            Verdict::violated(kind, text, at)
        } else if self.needs_equal_inputs && honest_inputs_differ(history, &faulty) {
            let text =
                format!("{text}, from honest inputs that differ: beyond the protocol's bound");
            Verdict::violated(format!("{kind} beyond the bound"), text, at)
        } else if self.bounds.iter().all(|(groups, most)| count(groups) <= *most) {
            Verdict::violated(kind, format!("{text}, with {all}: within the protocol's bound"), at)
        } else {
            let text = format!("{text}, with {all}: beyond the protocol's bound");
            Verdict::violated(format!("{kind} beyond the bound"), text, at)
        }
    }
}

fn faulty(history: &History) -> Vec<bool> {
    let mut faulty = vec![false; history.roster.len()];
    for (_, node, kind) in history.by_nodes() {
        faulty[node.index()] |= matches!(kind, EventKind::Lie | EventKind::Crash { .. });
    }
    faulty
}

fn honest_inputs_differ(history: &History, faulty: &[bool]) -> bool {
    let mut firsts = BTreeMap::new();
    history.by_nodes().filter(|(_, node, _)| !faulty[node.index()]).any(|(_, _, kind)| {
        matches!(kind, EventKind::Propose(instance, input) if *firsts.entry(instance).or_insert(input) != input)
    })
}

/// The honest nodes' decisions: the event, the instance and the value.
fn decisions(history: &History) -> impl Iterator<Item = (usize, u64, &Value)> {
    let faulty = faulty(history);
    history.by_nodes().filter_map(move |(index, node, kind)| match kind {
        EventKind::Agree(instance, value) if !faulty[node.index()] => {
            Some((index, *instance, value))
        }
        _ => None,
    })
}

/// Checks `agreement`: honest nodes [decide](crate::Node::agree) alike. It examines their decisions.
#[derive(Clone, Debug, Default)]
pub struct Agreement(Tolerance);

impl Agreement {
    /// For a protocol with this bound.
    pub fn new(tolerance: &Tolerance) -> Agreement {
        Agreement(tolerance.clone())
    }
}

impl Checker for Agreement {
    fn property(&self) -> &str {
        "agreement"
    }

    fn check(&self, history: &History) -> Verdict {
        let (mut firsts, mut examined) = (BTreeMap::new(), 0);
        for (index, instance, value) in decisions(history) {
            let (first, other) = *firsts.entry(instance).or_insert((index, value));
            if other != value {
                let (one, two) = (history.who(first), history.who(index));
                let text = format!(
                    "in agreement {instance}, {one} decided {other} but {two} decided {value}"
                );
                return self.0.violated(history, "disagreement", text, [first, index]);
            }
            examined += 1;
        }
        Verdict::Holds { examined }
    }
}

/// Checks `validity`: if most nodes of a role are honest and [propose](crate::Node::propose) one value,
/// honest nodes decide it. It examines the decisions that were owed a value.
#[derive(Clone, Debug, Default)]
pub struct Validity {
    tolerance: Tolerance,
    counts_liars: bool,
}

impl Validity {
    /// For a protocol with this bound.
    pub fn new(tolerance: &Tolerance) -> Validity {
        Validity { tolerance: tolerance.clone(), counts_liars: false }
    }

    /// Checks `correctness` instead, for which a faulty node's true input counts too. No protocol has
    /// this against a lying majority.
    #[must_use]
    pub fn of_true_inputs(self) -> Validity {
        Validity { counts_liars: true, ..self }
    }
}

impl Checker for Validity {
    fn property(&self) -> &str {
        if self.counts_liars { "correctness" } else { "validity" }
    }

    fn check(&self, history: &History) -> Verdict {
        let faulty = faulty(history);
        let mut backers: BTreeMap<_, Vec<NodeId>> = BTreeMap::new();
        let mut owed: BTreeMap<u64, (usize, &Value)> = BTreeMap::new();
        for (index, node, kind) in history.by_nodes() {
            let EventKind::Propose(instance, value) = kind else { continue };
            let role = history.roster.roles().find(|(_, group)| group.contains(node));
            let Some((role, group)) = role else { continue };
            let backers = backers.entry((*instance, role, value)).or_default();
            if (self.counts_liars || !faulty[node.index()]) && !backers.contains(&node) {
                backers.push(node);
                if 2 * backers.len() > group.len() {
                    owed.entry(*instance).or_insert((index, value));
                }
            }
        }
        let mut examined = 0;
        for (index, instance, value) in decisions(history) {
            let Some(&(proposal, input)) = owed.get(&instance) else { continue };
            if value != input {
                let who = history.who(index);
                let text = format!(
                    "in agreement {instance}, {who} decided {value} and not the input {input}"
                );
                return self.tolerance.violated(history, "wrong-value", text, [proposal, index]);
            }
            examined += 1;
        }
        Verdict::Holds { examined }
    }
}

/// Checks `termination`: an honest node that [joins](crate::Node::join_agreement) an agreement decides,
/// unless it stays paused. It examines those decisions.
#[derive(Clone, Copy, Debug, Default)]
pub struct Termination;

impl Checker for Termination {
    fn property(&self) -> &str {
        "termination"
    }

    fn check(&self, history: &History) -> Verdict {
        let (faulty, out) = (faulty(history), history.out_at_end());
        let (mut open, mut examined) = (BTreeMap::new(), 0);
        for (index, node, kind) in history.by_nodes() {
            match kind {
                _ if faulty[node.index()] || out[node.index()] => {}
                EventKind::Begin { work, .. } if work.name == AGREEMENT => {
                    open.entry((work.number.unwrap_or(0), node)).or_insert(index);
                }
                EventKind::Agree(instance, _) => {
                    examined += u64::from(open.remove(&(*instance, node)).is_some());
                }
                _ => {}
            }
        }
        match open.first_key_value() {
            None => Verdict::Holds { examined },
            Some(_) if history.stop.is_early() => {
                Verdict::Unknown("the run was cut short before all had decided".into())
            }
            Some(((instance, _), &joined)) => {
                let (who, end) = (history.who(joined), history.end);
                let text =
                    format!("{who} had not decided agreement {instance} by the end at {end}");
                Verdict::violated("undecided", text, [joined])
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::notation::{history, violation};

    #[test]
    fn only_honest_nodes_must_agree() {
        let split = ["1 a agree 1 5", "1 c agree 2 7", "2 b agree 1 9"];
        assert_eq!(violation(Agreement::default().check(&history(&split))).witness, [0, 2]);
        let excused = history(&[&split[..], &["3 b lie"]].concat());
        assert_eq!(Agreement::default().check(&excused), Verdict::Holds { examined: 2 });
    }

    #[test]
    fn a_violation_says_whether_the_bound_was_kept() {
        let history = history(&["0 c lie", "1 a agree 1 5", "2 b agree 1 9"]);
        for (most, kind) in [(1, "disagreement"), (0, "disagreement beyond the bound")] {
            let tolerance = Tolerance::default().at_most(most, [history.roster.all()]);
            assert_eq!(violation(Agreement::new(&tolerance).check(&history)).kind, kind);
        }
    }

    #[test]
    fn only_an_honest_input_is_owed() {
        let wrong = ["0 a propose 1 5", "1 b agree 1 9"];
        assert_eq!(violation(Validity::default().check(&history(&wrong))).witness, [0, 1]);
        let lied = history(&[&wrong[..], &["2 a lie"]].concat());
        assert_eq!(Validity::default().check(&lied), Verdict::Holds { examined: 0 });
        violation(Validity::default().of_true_inputs().check(&lied));
    }

    #[test]
    fn an_honest_node_that_joins_must_decide() {
        let lines = ["0 a join 1", "0 b join 1", "1 a agree 1 5", "1 b agree 2 5"];
        assert_eq!(violation(Termination.check(&history(&lines))).witness, [1]);
        let crashed = history(&[&lines[..], &["2 b crash"]].concat());
        assert_eq!(Termination.check(&crashed), Verdict::Holds { examined: 1 });
    }
}
