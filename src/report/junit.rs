//! JUnit XML: a test case for each property.

use askama::Template;

use super::text::repeat_command;
use crate::campaign::{Conclusion, Summary};
use crate::wording::printable;

#[derive(Template)]
#[template(path = "junit.xml")]
struct Suite {
    name: String,
    cases: Vec<Case>,
    failures: usize,
    errors: usize,
}

struct Case {
    name: String,
    /// `failure` or `error`, its message, and its lines of detail.
    problem: Option<(&'static str, String, Vec<String>)>,
}

pub(super) fn render(summary: &Summary, program: &str) -> askama::Result<String> {
    let mut cases = Vec::new();
    for property in &summary.properties {
        let failures: Vec<_> =
            summary.failures.iter().filter(|failure| failure.property == property.name).collect();
        let details = failures
            .iter()
            .flat_map(|it| [printable(&it.explanation), repeat_command(summary, program, it)]);
        let problem = match (failures.first(), property.verdict) {
            (Some(first), _) => Some(("failure", printable(&first.explanation), details.collect())),
            (None, Conclusion::Holds) => None,
            (None, _) => Some(("error", "the verdict is unknown".to_owned(), Vec::new())),
        };
        cases.push(Case { name: printable(&property.name), problem });
    }
    if let Some(first) = summary.reasons.first() {
        let reasons = summary.reasons.iter().map(|reason| printable(reason)).collect();
        cases.push(Case {
            name: "campaign".to_owned(),
            problem: Some(("error", printable(first), reasons)),
        });
    }
    let count = |wanted| {
        cases
            .iter()
            .filter(|case| case.problem.as_ref().is_some_and(|(tag, ..)| *tag == wanted))
            .count()
    };
    Suite {
        name: printable(&summary.workload),
        failures: count("failure"),
        errors: count("error"),
        cases,
    }
    .render()
}
