//! Results for histories that were recorded elsewhere, in the form that reports take.

use super::summary::{Failure, Property};
use super::{Conclusion, Results, Story, Summary};
use crate::check::Verdict;
use crate::history::History;

/// One file's verdict on one property.
pub(crate) struct Checked<'a> {
    pub file: &'a str,
    pub property: &'a str,
    /// Its witness and evidence index `excerpt`.
    pub verdict: Verdict,
    pub excerpt: History,
}

impl Results {
    /// No files yet. Each counts as a run, and `model` stands for the workload.
    pub fn of_files(model: &str, files: usize) -> Results {
        let summary = Summary {
            verdict: Conclusion::Holds,
            workload: model.to_owned(),
            runs: files as u64,
            seeds: 0..files as u64,
            is_from_files: true,
            ..Summary::blank()
        };
        Results { summary, stories: Vec::new() }
    }

    /// Notes why the files as a whole cannot be said to hold.
    pub fn add_doubt(&mut self, reason: String) {
        self.summary.verdict = self.summary.verdict.max(Conclusion::Unknown);
        self.summary.reasons.push(reason);
    }

    pub fn add_file(&mut self, number: usize, checked: Checked) {
        let Checked { file, property: name, verdict, excerpt: history } = checked;
        let (summary, seed) = (&mut self.summary, number as u64);
        let known = summary.properties.iter().position(|property| property.name == name);
        let place = known.unwrap_or(summary.properties.len());
        let new = || Property {
            name: name.to_owned(),
            verdict: Conclusion::Holds,
            ..Property::default()
        };
        summary.properties.extend(known.is_none().then(new));
        let property = &mut summary.properties[place];
        match verdict {
            Verdict::Holds { examined } => {
                property.examined += examined;
                if self.stories.is_empty() {
                    self.stories.push(Story {
                        seed,
                        failure: None,
                        history,
                        witness: Vec::new(),
                        evidence: None,
                    });
                }
            }
            Verdict::Unknown(reason) => {
                property.verdict = property.verdict.max(Conclusion::Unknown);
                property.unknown_runs += 1;
                property.first_unknown.get_or_insert((seed, format!("{file}: {reason}")));
                self.add_doubt(format!("{file}: {reason}"));
            }
            Verdict::Violated(violation) => {
                (property.verdict, summary.verdict) = (Conclusion::Violated, Conclusion::Violated);
                property.violated_runs += 1;
                summary.failures.push(Failure {
                    property: name.to_owned(),
                    kind: violation.kind,
                    seed,
                    runs: 1,
                    explanation: violation.explanation,
                    file: file.to_owned(),
                    ..Failure::default()
                });
                let (witness, evidence) = (violation.witness, violation.evidence);
                let failure = Some(summary.failures.len() - 1);
                self.stories.retain(|story| story.failure.is_some());
                self.stories.push(Story { seed, failure, history, witness, evidence });
            }
        }
    }
}
