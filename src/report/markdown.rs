//! Results for a pull request: a Markdown summary, and GitHub's annotations.

use std::fmt::Write;

use super::overview::Overview;
use crate::wording::{inert, printable, split_stacks, without_stacks};

/// Text that no Markdown renderer takes for markup, a mention or a link.
fn literal(text: &str) -> String {
    let escape = |c: char| match c {
        // A word joiner keeps GitHub from reading `@name` and `#7` as references.
        '@' | '#' => format!("\\{c}\u{2060}"),
        '<' => "&lt;".to_owned(),
        '\\' | '`' | '*' | '_' | '[' | ']' | '>' | '|' | '~' | '&' | '!' | '$' | ':' => {
            format!("\\{c}")
        }
        _ => c.to_string(),
    };
    printable(text).chars().map(escape).collect()
}

pub(super) fn summary(overview: &Overview) -> String {
    let Overview { title, verdict, lead, columns, checks, .. } = overview;
    let mut text = format!("## {}: {verdict}\n\n{}\n\n", literal(title), literal(lead));
    let row = |name: &str, verdict: &str, figures: &mut dyn Iterator<Item = &str>| {
        figures.fold(format!("| {name} | {verdict} |"), |row, figure| row + " " + figure + " |")
            + "\n"
    };
    if !checks.is_empty() {
        text += &row(columns[0], "Verdict", &mut columns[1..].iter().copied());
        let _ = writeln!(text, "|---|---|{}", "--:|".repeat(columns.len() - 1));
    }
    for check in checks {
        let figures = &mut check.figures.iter().map(String::as_str);
        text += &row(&literal(&check.name), &check.verdict.to_string(), figures);
    }
    for problem in checks.iter().flat_map(|check| &check.problems) {
        let _ =
            write!(text, "\n**{}:** {}", literal(&problem.title), paragraph(&problem.explanation));
        // An indented block has no fence that a file's name could close.
        if let Some(command) = &problem.command {
            _ = write!(text, "\n    {command}\n");
        }
    }
    for reason in &overview.reasons {
        let _ = write!(text, "\n**Unknown:** {}", paragraph(reason));
    }
    for warning in &overview.warnings {
        let _ = write!(text, "\nWarning: {}.\n", literal(warning));
    }
    text
}

/// A sentence, and any stacks as an indented block.
fn paragraph(text: &str) -> String {
    let sentence = without_stacks(text);
    let block: String = split_stacks(text).1.iter().map(|line| format!("    {line}\n")).collect();
    format!("{}.\n{}{block}", literal(sentence), if block.is_empty() { "" } else { "\n" })
}

/// GitHub Actions' workflow commands, one to a line.
pub(super) fn annotations(overview: &Overview) -> String {
    let line = |level: &str, title: &str, lines: &[&str]| {
        let escape = |text: &str| inert(&printable(text)).replace('%', "%25");
        let title =
            escape(&format!("{}: {title}", overview.title)).replace(':', "%3A").replace(',', "%2C");
        format!(
            "::{level} title={title}::{}\n",
            lines.iter().map(|text| escape(text)).collect::<Vec<_>>().join("%0A")
        )
    };
    let failures = overview.checks.iter().flat_map(|check| &check.problems).map(|problem| {
        let lines: Vec<_> =
            [&*problem.explanation].into_iter().chain(problem.command.as_deref()).collect();
        line("error", &problem.title, &lines)
    });
    let reasons = overview.reasons.iter().map(|reason| line("error", "unknown", &[reason]));
    let warnings = overview.warnings.iter().map(|warning| line("warning", "warning", &[warning]));
    failures.chain(reasons).chain(warnings).collect()
}
