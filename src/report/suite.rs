//! A suite's results, as a table, JSON, JUnit and HTML.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use askama::Template;
use serde_json::json;

use super::table::table;
use crate::Error;
use crate::campaign::{CaseResult, Conclusion};
use crate::files::write_whole;
use crate::wording::printable;

#[derive(Template)]
#[template(path = "suite.html")]
struct Page<'a> {
    cases: &'a [CaseResult],
    unrun: usize,
}

#[derive(Template)]
#[template(path = "suite.xml")]
struct Junit<'a> {
    cases: &'a [CaseResult],
    unrun: usize,
}

fn unmet(cases: &[CaseResult]) -> usize {
    cases.iter().filter(|case| !case.met).count()
}

fn headline(cases: &[CaseResult]) -> String {
    format!("{} of {} cases met their expectations", cases.len() - unmet(cases), cases.len())
}

impl CaseResult {
    /// Its own report, relative to the suite's.
    fn link(&self) -> Option<String> {
        Some(format!("{}/index.html", self.run.as_ref()?.0.to_string_lossy().replace('\\', "/")))
    }

    fn explanations(&self) -> Vec<&str> {
        let failures = self.summary["failures"].as_array().into_iter().flatten();
        failures.filter_map(|failure| failure["explanation"].as_str()).collect()
    }
}

/// `unrun` counts the cases that a stop left out.
pub(crate) fn verdict(cases: &[CaseResult], unrun: usize) -> Conclusion {
    match (unmet(cases), unrun) {
        (1.., _) => Conclusion::Violated,
        (0, 1..) => Conclusion::Unknown,
        (0, 0) => Conclusion::Holds,
    }
}

pub(crate) fn text(cases: &[CaseResult]) -> String {
    const CELL_CHARS_MAX: usize = 44;
    let brief = |text: &str| match text.char_indices().nth(CELL_CHARS_MAX) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    };
    let rows = cases.iter().map(|case| {
        let met = if case.met { "yes" } else { "NO" };
        [case.id.clone(), case.name.clone(), brief(&case.observed), met.to_owned()]
    });
    let mut text = table(["id", "case", "observed", "as expected"], 0, rows);
    for case in cases.iter().filter(|case| !case.met) {
        let CaseResult { id, file, line, expected, .. } = case;
        let _ =
            writeln!(text, "\n{}", printable(&format!("{file}:{line}: {id} expects: {expected}")));
        case.shortfalls.iter().for_each(|why| _ = writeln!(text, "  {}", printable(why)));
    }
    text + "\n" + &headline(cases) + "\n"
}

/// Writes the suite's three files into `out`, and each case's below it. Gives the page's path.
pub(crate) fn write(
    cases: &[CaseResult],
    unrun: usize,
    program: &str,
    out: &Path,
) -> Result<PathBuf, Error> {
    let unrenderable = |cause: askama::Error| Error::Internal(cause.to_string());
    for (folder, results) in cases.iter().filter_map(|case| case.run.as_ref()) {
        super::write(results, program, &out.join(folder))?;
    }
    let summary =
        json!({ "format": 1, "verdict": verdict(cases, unrun), "unrun": unrun, "cases": cases });
    write_whole(&out.join("summary.json"), format!("{summary:#}\n"))?;
    write_whole(&out.join("junit.xml"), Junit { cases, unrun }.render().map_err(unrenderable)?)?;
    let page = out.join("index.html");
    write_whole(&page, Page { cases, unrun }.render().map_err(unrenderable)?)?;
    Ok(page)
}
