//! Results for people and machines: tables, timelines, JSON, JUnit and HTML.

mod answer;

mod html;
mod junit;
mod markdown;
mod picture;
mod plot;
pub(crate) mod study;
pub(crate) mod suite;
mod table;
mod text;
mod timeline;
mod trace;

use std::path::{Path, PathBuf};

pub(crate) use answer::answer_text;
pub(crate) use markdown::{annotations, markdown};
pub(crate) use table::{results_text, results_with, table};
pub(crate) use text::{parameter_text, seed_command, shell_words};
pub(crate) use timeline::timeline;

use crate::Error;
use crate::campaign::Results;
use crate::files::write_whole;
use crate::history::Log;

/// Writes `summary.json`, `summary.md`, `junit.xml` and `index.html` into `out`, and gives the path of the last.
///
/// `program` is how the reader starts this binary.
pub(crate) fn write(results: &Results, program: &str, out: &Path) -> Result<PathBuf, Error> {
    let unrenderable = |cause: askama::Error| Error::Internal(cause.to_string());
    write_whole(&out.join("summary.json"), format!("{:#}\n", json(&results.summary)?))?;
    write_whole(
        &out.join("junit.xml"),
        junit::render(&results.summary, program).map_err(unrenderable)?,
    )?;
    if let Some(story) = results.stories.first().filter(|_| !results.summary.is_from_files) {
        let log = Log::of(&story.history);
        if !log.is_empty() {
            write_whole(&out.join("history.edn"), log.to_edn())?;
        }
    }
    write_whole(&out.join("summary.md"), markdown(&results.summary, program))?;
    let page = out.join("index.html");
    write_whole(&page, html::render(results, program).map_err(unrenderable)?)?;
    Ok(page)
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<serde_json::Value, Error> {
    serde_json::to_value(value).map_err(|cause| Error::Internal(cause.to_string()))
}
