//! Peers that agree to all that they hear, and one that answers as a test tells it to.

use std::sync::Arc;

use openraft::error::{InstallSnapshotError, RPCError, RaftError};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory};
use tokio::sync::{Mutex, mpsc};

use super::Types;

type Sent<T, E = RaftError<u64>> = Result<T, RPCError<u64, EmptyNode, E>>;
type Request = AppendEntriesRequest<Types>;
type Answer = AppendEntriesResponse<u64>;
type Answers = Arc<Mutex<mpsc::UnboundedReceiver<Answer>>>;

#[derive(Clone)]
pub struct Peers {
    /// No later entry reaches them.
    last_heard: u64,
    /// The lines to server 2's puppeteer, if it has one.
    strings: Option<(mpsc::UnboundedSender<Request>, Answers)>,
}

/// Sees the appends that reach server 2, and gives its answers.
pub struct Puppeteer {
    pub requests: mpsc::UnboundedReceiver<Request>,
    pub answers: mpsc::UnboundedSender<Answer>,
}

impl Peers {
    pub fn hearing(last_heard: u64) -> Peers {
        Peers { last_heard, strings: None }
    }

    pub fn with_puppet(self) -> (Peers, Puppeteer) {
        let ((told, requests), (answers, given)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let strings = Some((told, Arc::new(Mutex::new(given))));
        (Peers { strings, ..self }, Puppeteer { requests, answers })
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peers;

    async fn new_client(&mut self, server: u64, _: &EmptyNode) -> Peers {
        Peers { strings: self.strings.clone().filter(|_| server == 2), ..*self }
    }
}

impl RaftNetwork<Types> for Peers {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<u64>> {
        if let Some((requests, answers)) = &self.strings
            && requests.send(request.clone()).is_ok()
            && let Some(answer) = answers.lock().await.recv().await
        {
            return Ok(answer);
        }
        if request.entries.iter().any(|entry| entry.log_id.index > self.last_heard) {
            std::future::pending::<()>().await;
        }
        Ok(AppendEntriesResponse::Success)
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Sent<VoteResponse<u64>> {
        Ok(VoteResponse { vote: request.vote, vote_granted: true, last_log_id: None })
    }

    async fn install_snapshot(
        &mut self,
        _: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>> {
        unreachable!("no test gets as far as sending one")
    }
}
