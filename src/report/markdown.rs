//! Results for a pull request: a Markdown summary, and GitHub's annotations.

use std::fmt::Write;

use super::text::{repeat_command, scale};
use crate::campaign::Summary;
use crate::wording::printable;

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

pub(crate) fn markdown(summary: &Summary, program: &str) -> String {
    let mut text = format!(
        "## {}: {}\n\nTested {}.\n\n",
        literal(&summary.workload),
        summary.verdict,
        literal(&scale(summary))
    );
    text += "| Property | Verdict | Examined | Failing runs |\n|---|---|--:|--:|\n";
    for it in &summary.properties {
        let _ = writeln!(
            text,
            "| {} | {} | {} | {} |",
            literal(&it.name),
            it.verdict,
            it.examined,
            it.violated_runs
        );
    }
    for failure in &summary.failures {
        // An indented block has no fence that a file's name could close.
        let (property, explanation) = (literal(&failure.property), literal(&failure.explanation));
        let _ = write!(
            text,
            "\n**{property} is violated:** {explanation}.\n\n    {}\n",
            repeat_command(summary, program, failure)
        );
    }
    summary
        .reasons
        .iter()
        .for_each(|reason| _ = write!(text, "\n**Unknown:** {}.\n", literal(reason)));
    summary
        .warnings
        .iter()
        .for_each(|warning| _ = write!(text, "\nWarning: {}.\n", literal(warning)));
    text
}

/// GitHub Actions' workflow commands, one to a line.
pub(crate) fn annotations(summary: &Summary, program: &str) -> String {
    let line = |level: &str, title: &str, lines: &[&str]| {
        let escape = |text: &str| printable(text).replace('%', "%25");
        let title = escape(&format!("{}: {title}", summary.workload))
            .replace(':', "%3A")
            .replace(',', "%2C");
        format!(
            "::{level} title={title}::{}\n",
            lines.iter().map(|text| escape(text)).collect::<Vec<_>>().join("%0A")
        )
    };
    let failures = summary.failures.iter().map(|failure| {
        let title = format!("{} is violated", failure.property);
        line("error", &title, &[&failure.explanation, &repeat_command(summary, program, failure)])
    });
    let reasons = summary.reasons.iter().map(|reason| line("error", "unknown", &[reason]));
    let warnings = summary.warnings.iter().map(|warning| line("warning", "warning", &[warning]));
    failures.chain(reasons).chain(warnings).collect()
}
