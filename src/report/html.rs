//! The HTML report: one file that needs no network.

use askama::Template;

use super::commands::Commands;
use super::contrast::Contrast;
use super::place::Place;
use super::story::{Beat, beats};
use super::text::{availability, parameter_text, repeat_command, scale, shrunk_settings};
use super::trace::Trace;
use crate::history::{EventKind, Stop};
use crate::results::{Failure, Ruling, RunResults, Summary, TracedRun, hex};
use crate::wording::{counted, printable, split_output, split_stacks};

const SCRIPT: &str = concat!(
    include_str!("../../reports/script/dom.js"),
    include_str!("../../reports/script/trace.js"),
    include_str!("../../reports/script/view.js"),
    include_str!("../../reports/script/labels.js"),
    include_str!("../../reports/script/diagram.js"),
    include_str!("../../reports/script/states.js"),
    include_str!("../../reports/script/rows.js"),
    include_str!("../../reports/script/events.js"),
    include_str!("../../reports/script/logs.js"),
    include_str!("../../reports/script/detail.js"),
    include_str!("../../reports/script/viewer.js"),
    include_str!("../../reports/script/input.js"),
    include_str!("../../reports/script/pictures.js"),
    include_str!("../../reports/script/plots.js"),
    include_str!("../../reports/script/main.js"),
);
const FAULTS_LISTED: usize = 12;

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    summary: &'a Summary,
    ruling: Ruling,
    sections: Vec<Section<'a>>,
    place: Option<Place>,
    program: &'a str,
}

/// A failure, or the sample run.
struct Section<'a> {
    id: String,
    failure: Option<&'a Failure>,
    traced: Option<&'a TracedRun>,
    trace: Option<Trace>,
    story: Vec<Beat>,
    commands: Option<Commands>,
    contrasts: Vec<Contrast>,
}

impl Section<'_> {
    /// The first few faults, each with its event.
    fn faults(&self) -> Vec<(usize, String)> {
        let events = self.traced.iter().flat_map(|traced| traced.history.events.iter().enumerate());
        let faults = events.filter_map(|(index, event)| match &event.kind {
            EventKind::Fault { text, .. } => Some((index, printable(text))),
            _ => None,
        });
        faults.take(FAULTS_LISTED).collect()
    }

    fn need(&self, failure: &Failure) -> String {
        let faults = counted(failure.faults, "fault");
        match (failure.faults, failure.minimal) {
            (0, _) => "It needs no fault at all.".to_owned(),
            (1, true) => "It needs one fault:".to_owned(),
            (2..=FAULTS_LISTED, true) => {
                format!("It needs {faults}, and does not occur without any one of them:")
            }
            (1..=FAULTS_LISTED, false) => format!("The run had {faults}:"),
            _ => format!("The run had {faults}. The first were:"),
        }
    }

    /// How many of a file's operations are drawn and how many it has, if that is more.
    fn excerpt(&self) -> Option<(usize, usize)> {
        let history = &self.traced?.history;
        let all = history.margin.provenance.as_ref()?.operations;
        Some((history.operations().len(), all)).filter(|(drawn, all)| drawn < all)
    }

    fn has_times(&self) -> bool {
        self.traced.is_some_and(|traced| traced.history.lines_for_times().is_none())
    }

    fn is_cut_short(&self) -> bool {
        self.traced.is_some_and(|traced| matches!(traced.history.stop, Stop::EventLimit(_)))
    }
}

impl Page<'_> {
    fn settings(&self) -> String {
        let settings = self
            .summary
            .parameters
            .iter()
            .map(|(key, value)| format!("{key}={}", parameter_text(value)));
        printable(&settings.collect::<Vec<_>>().join(" "))
    }

    fn frequency(&self, failure: &Failure) -> String {
        format!("{} of {}", failure.runs, self.summary.tally.runs)
    }
}

/// Its sentence, with no output or stacks.
fn gist(failure: &Failure) -> String {
    split_output(&split_stacks(&failure.explanation).0).0.to_owned()
}

pub(super) fn render(
    results: &RunResults,
    place: Option<Place>,
    program: &str,
) -> askama::Result<String> {
    let RunResults { summary, traces, .. } = results;
    let section = |place: Option<usize>| {
        let traced = traces.iter().find(|traced| traced.failure == place);
        Section {
            id: place.map_or("sample".to_owned(), |place| format!("failure-{}", place + 1)),
            failure: place.map(|place| &summary.tally.failures[place]),
            traced,
            story: traced.map(beats).unwrap_or_default(),
            commands: traced.and_then(|traced| Commands::of(results, traced, program)),
            contrasts: traced
                .iter()
                .flat_map(|traced| {
                    traced.neighbours.iter().filter_map(|it| Contrast::of(traced, it))
                })
                .collect(),
            trace: traced.map(|traced| Trace::of(traced, traces.len())),
        }
    };
    let mut sections: Vec<_> = (0..summary.tally.failures.len()).map(Some).map(section).collect();
    sections.extend(Some(section(None)).filter(|sample| sample.traced.is_some()));
    Page { summary, ruling: summary.ruling(), sections, place, program }.render()
}
