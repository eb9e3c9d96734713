//! The results of one campaign: its summary, and the runs that reports show.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::failure::FailureFile;
use super::outcome::Attempt;
use super::summary::Summary;
use super::tally::Failure;
use crate::check::{Evidence, Violation};
use crate::history::{Event, EventKind, History, Loss};
use crate::nemesis::Losses;
use crate::wording::counted;
use crate::{Error, Time};

/// One traced run, for people to read.
pub(crate) struct TracedRun {
    pub seed: u64,
    /// The failure that it shows, as a place in the summary's list.
    pub failure: Option<usize>,
    pub history: History,
    /// The events that prove the failure.
    pub witness: Vec<usize>,
    /// The failure's sentence; empty for a run that passed.
    pub explanation: String,
    /// The shape of the anomaly, if its checker gave one.
    pub evidence: Option<Evidence>,
    pub neighbours: Vec<Neighbour>,
    /// For a sample run, what its seed stood for.
    pub attempt: Option<Attempt>,
    /// Whether every property has a verdict on it.
    pub has_answer: bool,
}

/// A run that passes, and differs from a failing one by lacking one fault.
pub(crate) struct Neighbour {
    /// Its place in the failing run's schedule.
    pub fault: usize,
    pub history: History,
}

impl TracedRun {
    fn faults(&self) -> usize {
        self.history.events.iter().filter(|it| matches!(it.kind, EventKind::Fault { .. })).count()
    }

    /// The places in the schedule and the times of the faults that have struck by the witness's end, the latest first.
    pub fn faults_before_witness(&self) -> Vec<(usize, Time)> {
        let end = self.witness.last().map_or(self.history.events.len(), |last| last + 1);
        let events = self.history.events[..end].iter().rev();
        let fault = |event: &Event| match event.kind {
            EventKind::Fault { index, .. } => Some((index, event.time)),
            _ => None,
        };
        events.filter_map(fault).collect()
    }

    /// When the witness is complete, and how many faults have struck by then.
    pub fn end_of_witness(&self) -> Option<(Time, usize)> {
        let events = &self.history.events[..=*self.witness.last()?];
        let faults = events.iter().filter(|it| matches!(it.kind, EventKind::Fault { .. })).count();
        Some((events.last()?.time, faults))
    }

    pub fn losses(&self) -> Losses {
        let (mut losses, mut places) = (Losses::default(), BTreeMap::new());
        for Event { time, node, kind } in &self.history.events {
            match (kind, *node) {
                (EventKind::Fault { .. }, _) => losses.times.push(*time),
                (EventKind::Send { id, to, .. }, Some(from)) => {
                    let messages = losses.links.entry((from, *to)).or_default();
                    places.insert(*id, messages.len());
                    messages.push((*time, false));
                }
                (EventKind::Lost { id, from, why: Loss::Dropped, .. }, Some(to)) => {
                    if let Some((messages, place)) =
                        losses.links.get_mut(&(*from, to)).zip(places.get(id))
                    {
                        messages[*place].1 = true;
                    }
                }
                _ => {}
            }
        }
        losses
    }

    pub fn admit_event(&self, event: usize) -> Result<usize, Error> {
        let events = counted(self.history.events.len(), "event");
        let cause = || {
            Error::Input(format!(
                "there is no event #{event}: the run has {events}, numbered from #0"
            ))
        };
        Some(event).filter(|it| *it < self.history.events.len()).ok_or_else(cause)
    }

    pub fn new(seed: u64, history: History, violation: Option<&Violation>) -> TracedRun {
        let witness = violation.map(|it| it.witness.clone()).unwrap_or_default();
        let evidence = violation.and_then(|it| it.evidence.clone());
        TracedRun {
            seed,
            failure: None,
            history,
            witness,
            explanation: violation.map(|it| it.explanation.clone()).unwrap_or_default(),
            evidence,
            neighbours: Vec::new(),
            attempt: None,
            has_answer: true,
        }
    }
}

/// A failure's file, and its run if that could be traced.
pub(crate) struct Reproduction {
    pub file: FailureFile,
    pub traced: Option<TracedRun>,
}

/// A file that goes with results, and so is written only with them.
pub(crate) enum Attachment {
    /// Maelstrom's `results.edn` for one run, and that run's folder in the store. The last is the test's.
    Figures(String, PathBuf),
    /// A folder of the nodes' logs.
    Logs(PathBuf),
}

pub(crate) struct RunResults {
    pub summary: Summary,
    /// One for each failure that could be traced, or else one sample run.
    pub traces: Vec<TracedRun>,
    pub attachments: Vec<Attachment>,
    /// What `replay` needs beside the workload and a seed, to make one of these runs again.
    pub replay_options: Option<Vec<String>>,
}

impl RunResults {
    pub fn new(summary: Summary) -> RunResults {
        RunResults { summary, traces: Vec::new(), attachments: Vec::new(), replay_options: None }
    }

    /// Adds a failure that `runs` runs showed, unless one like it is known. `path` is where its file
    /// already is; without one, the file is yet to be written.
    pub fn add(&mut self, found: Reproduction, runs: u64, path: Option<String>) {
        let Reproduction { file, traced } = found;
        let is_like = |it: &Failure| it.property == file.property && it.kind == file.kind;
        if self.summary.tally.failures.iter().any(is_like) {
            return;
        }
        let mut shrunk_parameters = file.parameters.clone();
        let asked = &self.summary.parameters;
        shrunk_parameters.retain(|key, value| asked.get(key).is_some_and(|it| it != value));
        let property = self.summary.tally.property(&file.property);
        property.violated_runs = property.violated_runs.max(runs);
        let faults = traced
            .as_ref()
            .filter(|_| !file.has_schedule())
            .map_or(file.faults(), TracedRun::faults);
        let failure = Failure {
            shrunk_parameters,
            property: file.property.clone(),
            kind: file.kind.clone(),
            seed: file.seed,
            runs,
            faults,
            minimal: file.minimal,
            explanation: file.explanation.clone(),
            replay_options: file.replay_options(),
            unsaved: path.is_none().then(|| Arc::new(file)),
            file: path.unwrap_or_default(),
        };
        self.push(failure, traced);
    }

    /// Lists a failure, whose runs its property has already counted.
    pub fn push(&mut self, failure: Failure, traced: Option<TracedRun>) {
        let place = Some(self.summary.tally.failures.len());
        self.summary.tally.failures.push(failure);
        self.traces.retain(|traced| traced.failure.is_some());
        self.traces.extend(traced.map(|traced| TracedRun { failure: place, ..traced }));
    }

    /// Whether the report has neither a failure nor a sample run to show.
    pub fn wants_sample(&self) -> bool {
        self.summary.tally.failures.is_empty() && self.traces.is_empty()
    }

    /// Adds the replay of another failure file.
    pub fn merge(&mut self, other: RunResults) {
        let known = self.summary.tally.failures.len();
        let renumbered =
            |it: TracedRun| Some(TracedRun { failure: Some(known + it.failure?), ..it });
        self.traces.extend(other.traces.into_iter().filter_map(renumbered));
        self.summary.join(other.summary);
    }
}
