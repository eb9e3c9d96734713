//! A participant of a timed commit block: it votes, decides, performs and reports.

use std::collections::BTreeSet;
use std::time::Duration;

use misrule::history::{Decision, Due, Vote};
use misrule::{NodeId, Reservation, Time};

use super::block::{Message, Process, TXN};
use super::timing::{Deadlines, Protocol};

const ACTION: &str = "its action";
const CALLER: NodeId = NodeId::new(0);

impl Process {
    pub(super) async fn participate(self) {
        let (node, timing) = (&self.node, &self.block.timing);
        if node.has_restarted() {
            return self.block.action.on_exception(node);
        }
        // A peer's vote can overtake the start, and stays queued.
        let (_, first) = node.recv_where(|from, _| from == CALLER).await;
        node.begin_by(ACTION, Due::Local(timing.ends()));
        let state = match first {
            Message::Start(deadlines) if timing.protocol == Protocol::Dt2pc => {
                self.with_peers(deadlines).await
            }
            Message::Start(deadlines) => self.with_caller(deadlines).await,
            _ => self.null_abort(),
        };
        let Some(decision) = state else {
            node.enter("exception");
            return self.block.action.on_exception(node);
        };
        self.states.actuate(node, |states| states.push((node.id(), decision)));
        node.finish(ACTION);
        self.send(CALLER, Message::Completion(decision)).await;
    }

    /// An abort with nothing to undo.
    fn null_abort(&self) -> Option<Decision> {
        self.node.decide(TXN, Decision::Abort);
        Some(Decision::Abort)
    }

    fn duration(&self) -> Duration {
        self.block.action.duration(self.node.position())
    }

    /// LST, and the reservation from then until Dp, after another job has booked its own time.
    fn reserve_action(&self, deadlines: Deadlines) -> (Time, Option<Reservation>) {
        let (timing, Deadlines { completion, longest_action, .. }) =
            (&self.block.timing, deadlines);
        let near = Duration::ZERO..longest_action.saturating_mul(4);
        let booking = completion - self.node.choose_duration("load", near);
        self.cpu.occupy(booking..booking + timing.load);
        let start = completion - if timing.late_start { self.duration() } else { longest_action };
        (start, self.cpu.reserve(self.duration(), start..completion))
    }

    /// `None` if the vote's deadline comes first, which the history counts as a no.
    async fn vote_by(&self, deadline: Time) -> Option<Vote> {
        let most = self.block.action.vote_time(self.node.position());
        let least = if self.block.timing.worst_case { most } else { Duration::ZERO };
        let work = self.cpu.compute(self.node.choose_duration("vote", least..most));
        let worked = self.node.scope().start_by(deadline).finish_by(deadline).run(work).await;
        let vote = worked.ok().map(|()| self.block.action.vote(&self.node));
        self.node.vote(TXN, vote.unwrap_or(Vote::No));
        vote
    }

    /// Learns the decision and acts on it, all under Dp.
    async fn perform(
        &self,
        deadlines: Deadlines,
        reservation: Option<Reservation>,
        decision: impl Future<Output = Decision>,
    ) -> Option<Decision> {
        let action = async {
            let decision = decision.await;
            self.node.decide(TXN, decision);
            self.node.enter("acting");
            match reservation {
                Some(reservation) => self.cpu.compute_reserved(reservation, self.node.now()).await,
                None => self.cpu.compute(self.duration()).await,
            }
            decision
        };
        let decision = self.node.scope().finish_by(deadlines.completion).run(action).await.ok()?;
        self.block.action.perform(&self.node, decision);
        Some(decision)
    }

    async fn with_caller(&self, deadlines: Deadlines) -> Option<Decision> {
        let mut reservation = None;
        if self.block.timing.protocol == Protocol::Ct2pc {
            reservation = self.reserve_action(deadlines).1;
            if reservation.is_none() {
                self.node.vote(TXN, Vote::No);
                return self.null_abort();
            }
        }
        if let Some(vote) = self.vote_by(deadlines.vote).await {
            self.send(CALLER, if vote == Vote::Yes { Message::Yes } else { Message::No }).await;
        }
        let decision = async {
            loop {
                match self.node.recv().await.1 {
                    Message::Commit => return Decision::Commit,
                    Message::Abort => return Decision::Abort,
                    _ => {}
                }
            }
        };
        self.perform(deadlines, reservation, decision).await
    }

    async fn with_peers(&self, deadlines: Deadlines) -> Option<Decision> {
        let (node, timing) = (&self.node, &self.block.timing);
        let (start, acting) = self.reserve_action(deadlines);
        let telling = deadlines.vote..deadlines.vote + timing.broadcast_cost;
        let telling = self.cpu.reserve(timing.broadcast_cost, telling);
        let deciding = self.cpu.reserve(timing.decide_cost, start - timing.decide_cost..start);
        let (Some(_), Some(deciding), Some(acting)) = (telling, deciding, acting) else {
            node.vote(TXN, Vote::No);
            self.broadcast(Message::No).await;
            return self.null_abort();
        };
        let is_willing = self.vote_by(deadlines.vote).await == Some(Vote::Yes);
        self.broadcast(if is_willing { Message::Yes } else { Message::No }).await;
        let decision = async {
            let mut unheard: BTreeSet<_> = node.peers().collect();
            let mut is_refused = !is_willing;
            while !is_refused && !unheard.is_empty() {
                match node.recv().await {
                    (from, Message::Yes) => _ = unheard.remove(&from),
                    (_, message) => is_refused = matches!(message, Message::No),
                }
            }
            self.cpu.compute_reserved(deciding, node.now()).await;
            if is_refused { Decision::Abort } else { Decision::Commit }
        };
        self.perform(deadlines, Some(acting), decision).await
    }
}
