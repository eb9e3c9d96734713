//! The HTML report: one file that needs no network.

use askama::Template;

use super::diagram::Diagram;
use super::text::{parameter_text, replay_command, scale};
use crate::campaign::{Results, Story, Summary};

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    summary: &'a Summary,
    stories: &'a [Story],
    program: &'a str,
}

impl Page<'_> {
    fn scale(&self) -> String {
        scale(self.summary)
    }

    fn parameters(&self) -> String {
        let settings = self
            .summary
            .parameters
            .iter()
            .map(|(key, value)| format!("{key}={}", parameter_text(value)));
        settings.collect::<Vec<_>>().join(" ")
    }

    fn replay(&self, file: &str) -> String {
        match self.summary.is_from_files {
            true => self.summary.command.clone(),
            false => replay_command(self.program, file),
        }
    }

    fn diagram(&self, failure: Option<usize>) -> Option<(u64, Diagram)> {
        self.stories
            .iter()
            .find(|story| story.failure == failure)
            .map(|story| (story.seed, Diagram::of(story)))
    }
}

pub(super) fn render(results: &Results, program: &str) -> askama::Result<String> {
    Page { summary: &results.summary, stories: &results.stories, program }.render()
}
