//! Votes and decisions that a real system logged, one JSON object to a line.

use std::collections::BTreeMap;
use std::io::Read;

use serde::Deserialize;
use serde_json::Value as Json;

use super::source::{Malformed, Source};
use super::{Decision, Due, Event, EventKind, History, Label, Stop, Vote};
use crate::error::unknown;
use crate::{NodeId, Roster, Time};

/// Transactions that are not named by a smaller number are numbered from here.
const NAMED: u64 = 1 << 63;
const EVENTS: [&str; 7] = ["begin", "enlist", "vote", "decide", "crash", "restart", "end"];

#[derive(Deserialize)]
struct Line {
    event: String,
    node: Option<Json>,
    time: Option<i64>,
    txn: Option<Json>,
    vote: Option<String>,
    decision: Option<String>,
    voters: Option<Vec<Json>>,
    deadline: Option<i64>,
    format: Option<u64>,
}

#[derive(Default)]
pub(crate) struct CommitLog {
    pub history: History,
    /// The line of each event.
    pub lines: Vec<u32>,
    pub records: usize,
    names: BTreeMap<String, u64>,
    nodes: BTreeMap<String, NodeId>,
}

fn text_of(json: &Json) -> String {
    json.as_str().map_or_else(|| json.to_string(), str::to_owned)
}

impl CommitLog {
    /// With `needs_times`, or any deadline, every line must have a time.
    pub fn read(input: impl Read, needs_times: bool) -> Result<CommitLog, Malformed> {
        let (mut source, mut lines) = (Source::new(input)?, Vec::new());
        while let Some((number, bytes)) = source.next_line()? {
            let text = crate::files::decode(bytes.to_vec());
            if !text.trim().is_empty() {
                let line = serde_json::from_str::<Line>(&text).map_err(|cause| {
                    Malformed::at(number, cause.to_string().replace("line 1 column", "column"))
                })?;
                lines.push((number, line));
            }
        }
        if lines.is_empty() {
            return Err(Malformed::at(1, "the file is empty"));
        }
        match lines.iter().find(|(_, line)| line.time.is_none()) {
            None => lines.sort_by_key(|(_, line)| line.time),
            Some((number, _)) if needs_times || lines.iter().any(|it| it.1.deadline.is_some()) => {
                return Err(Malformed::at(
                    *number,
                    "to judge deadlines, every line needs a `time`",
                ));
            }
            Some(_) => {}
        }
        let mut log = CommitLog { records: lines.len(), ..CommitLog::default() };
        let mut decided = Default::default();
        for (number, line) in lines {
            log.add(&line, &mut decided).map_err(|cause| Malformed::at(number, cause))?;
            log.lines.resize(log.history.events.len(), number);
        }
        log.history.stop = Stop::Busy;
        Ok(log)
    }

    fn node(&mut self, name: &Json) -> NodeId {
        let roster: &mut Roster = &mut self.history.roster;
        *self
            .nodes
            .entry(text_of(name))
            .or_insert_with(|| roster.add(text_of(name), 1, false).at(0))
    }

    fn txn(&mut self, line: &Line) -> Result<u64, String> {
        let name = text_of(line.txn.as_ref().ok_or("the line has no `txn`")?);
        let next = NAMED + self.names.len() as u64;
        let number = name.parse().ok().filter(|&n: &u64| n < NAMED && n.to_string() == name);
        Ok(number.unwrap_or_else(|| *self.names.entry(name).or_insert(next)))
    }

    fn add(
        &mut self,
        line: &Line,
        decided: &mut std::collections::BTreeSet<(NodeId, u64)>,
    ) -> Result<(), String> {
        if line.format.is_some_and(|format| format > 1) {
            return Err("this format needs a later release of misrule".to_owned());
        }
        let time = line.time.map_or(self.history.end, Time::from_nanos);
        self.history.end = time;
        let event = line.event.to_lowercase();
        match &*event {
            "end" => return Ok(()),
            known if EVENTS.contains(&known) => {}
            other => return Err(unknown("event", other, EVENTS)),
        }
        let node = self.node(line.node.as_ref().ok_or("the line has no `node`")?);
        let word = |field: &Option<String>| field.as_deref().unwrap_or("").to_lowercase();
        let work = |txn| Label::from(("transaction", txn));
        let mut kinds = Vec::new();
        match &*event {
            "crash" => kinds.push(EventKind::Crash { records_lost: 0 }),
            "restart" => kinds.push(EventKind::Start),
            "decide" => {
                let txn = self.txn(line)?;
                let decision = match &*word(&line.decision) {
                    "commit" => Decision::Commit,
                    "abort" => Decision::Abort,
                    _ => return Err("`decision` must be commit or abort".to_owned()),
                };
                decided.insert((node, txn));
                kinds.push(EventKind::Decide(txn, decision));
                kinds.push(EventKind::Finish { work: work(txn), clock: time });
            }
            _ => {
                let txn = self.txn(line)?;
                if !decided.contains(&(node, txn)) {
                    let due = line.deadline.map(|due| Due::True(Time::from_nanos(due)));
                    kinds.push(EventKind::Begin { work: work(txn), due });
                }
                match (&*event, &*word(&line.vote), &line.voters) {
                    ("vote", "yes", _) => kinds.push(EventKind::Vote(txn, Vote::Yes)),
                    ("vote", "no", _) => kinds.push(EventKind::Vote(txn, Vote::No)),
                    ("vote", ..) => return Err("`vote` must be yes or no".to_owned()),
                    ("enlist", _, None) => return Err("the line has no `voters`".to_owned()),
                    (_, _, Some(voters)) => {
                        let voters = voters.iter().map(|voter| self.node(voter)).collect();
                        kinds.push(EventKind::Enlist { txn, voters });
                    }
                    _ => {}
                }
            }
        }
        self.history.events.extend(kinds.into_iter().map(|kind| Event {
            time,
            node: Some(node),
            kind,
        }));
        Ok(())
    }

    /// Gives transactions their own names back, in a checker's sentence.
    pub fn rename(&self, text: &str) -> String {
        self.names.iter().fold(text.to_owned(), |text, (name, number)| {
            text.replace(&format!("transaction {number}"), &format!("transaction {name}"))
        })
    }
}
