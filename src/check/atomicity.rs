//! Atomic commitment: everyone decides alike, for good, and commits only on everyone's yes.

use std::collections::BTreeMap;

use super::{Checker, Verdict};
use crate::NodeId;
use crate::history::{Decision, EventKind, History, Vote};

/// Checks `atomicity` from votes and decisions, per transaction and across restarts.
///
/// No two decisions differ, and a commit needs an earlier yes from every voter and no vote of no. The
/// voters are those [enlisted](crate::Node::enlist), and any other node that votes. It examines
/// decisions.
#[derive(Clone, Copy, Debug, Default)]
pub struct Atomicity;

/// Indices of the first event of each sort.
#[derive(Default)]
struct Transaction {
    voters: BTreeMap<NodeId, Voter>,
    no: Option<usize>,
    commit: Option<usize>,
    abort: Option<usize>,
}

struct Voter {
    named: usize,
    yes: Option<usize>,
}

impl Checker for Atomicity {
    fn property(&self) -> &str {
        "atomicity"
    }

    fn check(&self, history: &History) -> Verdict {
        let mut transactions: BTreeMap<u64, Transaction> = BTreeMap::new();
        let mut examined = 0;
        for (index, node, kind) in history.by_nodes() {
            let unheard = || Voter { named: index, yes: None };
            match kind {
                EventKind::Enlist { txn, voters } => {
                    let transaction = transactions.entry(*txn).or_default();
                    for voter in voters {
                        transaction.voters.entry(*voter).or_insert_with(unheard);
                    }
                }
                EventKind::Vote(txn, Vote::Yes) => {
                    let voters = &mut transactions.entry(*txn).or_default().voters;
                    voters.entry(node).or_insert_with(unheard).yes.get_or_insert(index);
                }
                EventKind::Vote(txn, Vote::No) => {
                    transactions.entry(*txn).or_default().no.get_or_insert(index);
                }
                EventKind::Decide(txn, decision) => {
                    examined += 1;
                    let transaction = transactions.entry(*txn).or_default();
                    match decision {
                        Decision::Commit => transaction.commit.get_or_insert(index),
                        Decision::Abort => transaction.abort.get_or_insert(index),
                    };
                }
                _ => {}
            }
        }
        let violation = transactions.iter().find_map(|(txn, facts)| facts.judge(*txn, history));
        violation.unwrap_or(Verdict::Holds { examined })
    }
}

impl Transaction {
    fn judge(&self, txn: u64, history: &History) -> Option<Verdict> {
        let commit = self.commit?;
        let committed = format!(
            "{} committed transaction {txn} at {}",
            history.who(commit),
            history.when(commit)
        );
        if let Some(abort) = self.abort {
            let changed = history.events[abort].node == history.events[commit].node;
            let (kind, who) = match changed {
                true => ("changed-decision", "it also".to_owned()),
                false => ("split-decision", history.who(abort)),
            };
            let text = format!("{committed}, but {who} aborted it at {}", history.when(abort));
            return Some(Verdict::violated(kind, text, [commit, abort]));
        }
        if let Some(no) = self.no {
            let text =
                format!("{committed}, but {} voted no at {}", history.who(no), history.when(no));
            return Some(Verdict::violated("commit-after-no", text, [commit, no]));
        }
        let (node, voter) =
            self.voters.iter().find(|(_, voter)| voter.yes.is_none_or(|y| y > commit))?;
        let text = format!("{committed}, before {} had voted", history.roster.name(*node));
        Some(Verdict::violated("missing-vote", text, [commit, voter.named]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::notation::{history, violation};

    #[test]
    fn agreement_holds_across_restarts_and_transactions() {
        let history = history(&[
            "0 a enlist 1 a,b",
            "1 a vote 1 yes",
            "1 b vote 1 yes",
            "2 a commit 1",
            "3 a crash",
            "4 a start",
            "4 a commit 1",
            "5 b vote 2 no",
            "6 b abort 2",
        ]);
        assert_eq!(Atomicity.check(&history), Verdict::Holds { examined: 3 });
    }

    #[test]
    fn each_way_to_break_it_is_rejected_with_its_witness() {
        let cases: [(&[&str], &str, [usize; 2]); 5] = [
            (&["1 a commit 1", "2 b abort 1"], "split-decision", [0, 1]),
            (
                &["1 a abort 1", "2 a crash", "3 a start", "4 a commit 1"],
                "changed-decision",
                [0, 3],
            ),
            (&["1 b vote 1 no", "2 a commit 1"], "commit-after-no", [0, 1]),
            (&["0 a enlist 1 a,b", "1 a vote 1 yes", "2 a commit 1"], "missing-vote", [0, 2]),
            (&["1 a commit 1", "2 b vote 1 yes"], "missing-vote", [0, 1]),
        ];
        for (lines, kind, witness) in cases {
            let violation = violation(Atomicity.check(&history(lines)));
            assert_eq!((&*violation.kind, &*violation.witness), (kind, &witness[..]));
        }
    }
}
