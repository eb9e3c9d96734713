//! The caller of a timed commit block, which in the centralised protocol also coordinates.

use std::collections::{BTreeMap, BTreeSet};

use misrule::history::{Decision, Due};
use misrule::{NodeId, Time};

use super::block::{Message, OUTCOMES, Process, TRUTHFUL, TXN};
use super::timing::{Deadlines, Protocol};

const RESULT: &str = "a result with no exception";

impl Process {
    pub(super) async fn call(self) {
        let (node, timing) = (&self.node, &self.block.timing);
        if node.has_restarted() {
            return;
        }
        let participants = node.role(self.block.roles[1]);
        let deadlines = timing.deadlines(self.block.longest_action());
        let is_naive = timing.protocol == Protocol::Naive;
        let last_report = if is_naive { timing.ends() } else { timing.ends() - timing.finish_cost };
        node.sleep_until(timing.begins()).await;
        node.enlist(TXN, participants);
        // A clock may be set forward within the bound while the result is being formed.
        node.begin_by(RESULT, Due::Local(timing.ends() + timing.skew));
        let forming = self.cpu.reserve(timing.finish_cost, last_report..timing.ends());
        self.broadcast(Message::Start(deadlines)).await;

        let mut vector = BTreeMap::new();
        if timing.protocol != Protocol::Dt2pc {
            self.coordinate(deadlines, &mut vector).await;
        }
        let reports = async {
            while vector.len() < participants.len() {
                if let (from, Message::Completion(state)) = node.recv().await {
                    vector.insert(from, state);
                }
            }
        };
        let _ = node.scope().finish_by(last_report).run(reports).await;
        if let Some(reservation) = forming {
            self.cpu.compute_reserved(reservation, node.now().min(last_report)).await;
        }

        let is_true = |(&from, &state)| self.states.sense().contains(&(from, state));
        node.always(TRUTHFUL, vector.iter().all(is_true), || format!("the vector is {vector:?}"));
        let states: Vec<_> = participants.iter().map(|it| vector.get(&it).copied()).collect();
        let is_all = |decision| states.iter().all(|state| *state == Some(decision));
        let outcomes = [is_all(Decision::Commit), is_all(Decision::Abort), states.contains(&None)];
        for (outcome, is_true) in OUTCOMES.into_iter().zip(outcomes).filter(|it| it.1) {
            node.sometimes(outcome, is_true);
            node.log(format_args!("the result is {outcome}"));
        }
        if !states.contains(&None) {
            node.finish(RESULT);
        }
        self.block.action.on_result(node, &states);
    }

    async fn coordinate(&self, deadlines: Deadlines, vector: &mut BTreeMap<NodeId, Decision>) {
        let (node, timing) = (&self.node, &self.block.timing);
        // Reading the votes takes time too, so the wait for them ends that much before DEC.
        let last_vote: Time = deadlines.decision - timing.decide_cost;
        let deciding = (timing.protocol == Protocol::Ct2pc)
            .then(|| self.cpu.reserve(timing.decide_cost, last_vote..deadlines.decision));
        let votes = async {
            let mut willing = BTreeSet::new();
            while willing.len() < self.block.participants {
                match node.recv().await {
                    (from, Message::Yes) => _ = willing.insert(from),
                    (from, Message::Completion(state)) => {
                        vector.insert(from, state);
                        return false;
                    }
                    _ => return false,
                }
            }
            true
        };
        let is_unanimous = node.scope().finish_by(last_vote).run(votes).await == Ok(true);
        match deciding.flatten() {
            Some(reservation) => {
                self.cpu.compute_reserved(reservation, node.now().min(last_vote)).await
            }
            None => self.cpu.compute(timing.decide_cost).await,
        }
        node.decide(TXN, if is_unanimous { Decision::Commit } else { Decision::Abort });
        self.broadcast(if is_unanimous { Message::Commit } else { Message::Abort }).await;
    }
}
