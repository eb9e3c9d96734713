//! A suite's results, as a table and a page.

use std::fmt::Write;

use askama::Template;

use super::table::table;
use crate::results::{CaseResult, SuiteResults};
use crate::wording::{counted, printable, with_stacks};

#[derive(Template)]
#[template(path = "suite.html")]
struct Page<'a> {
    suite: &'a SuiteResults,
}

impl CaseResult {
    /// Its own report, relative to the suite's.
    fn link(&self) -> Option<String> {
        let folder = self.tested.as_ref().map(|_| self.folder())?;
        Some(format!("{}/index.html", folder.to_string_lossy().replace('\\', "/")))
    }

    /// They are read from its summary, which is all that a merge has of it.
    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for warning in self.summary["warnings"].as_array().into_iter().flatten() {
            let warning = warning.as_str().map(printable);
            warnings.extend(warning.filter(|it| !warnings.contains(it)));
        }
        warnings
    }

    fn explanations(&self) -> Vec<&str> {
        let failures = self.summary["failures"].as_array().into_iter().flatten();
        failures.filter_map(|failure| failure["explanation"].as_str()).collect()
    }
}

impl Page<'_> {
    fn cases_with_warnings(&self) -> usize {
        self.suite.cases.iter().filter(|case| !case.warnings().is_empty()).count()
    }
}

pub(super) fn text(suite: &SuiteResults) -> String {
    const CELL_CHARS_MAX: usize = 44;
    let brief = |text: &str| match text.char_indices().nth(CELL_CHARS_MAX) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    };
    let rows = suite.cases.iter().map(|case| {
        let met = if case.met { "yes" } else { "NO" };
        [case.id.clone(), case.name.clone(), brief(&case.observed), met.to_owned()]
    });
    let mut text = table(["id", "case", "observed", "as expected"], 0, rows);
    for case in suite.cases.iter().filter(|case| !case.met) {
        let CaseResult { id, file, line, expected, .. } = case;
        let _ =
            writeln!(text, "\n{}", printable(&format!("{file}:{line}: {id} expects: {expected}")));
        for why in &case.shortfalls {
            _ = writeln!(text, "  {}", printable(why));
        }
    }
    let _ = writeln!(text, "\n{}", suite.headline());
    for reason in &suite.reasons() {
        _ = writeln!(text, "  {}", with_stacks(reason, ""));
    }
    text
}

pub(super) fn page(suite: &SuiteResults) -> askama::Result<String> {
    Page { suite }.render()
}
