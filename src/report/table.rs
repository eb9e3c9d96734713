//! Results for a terminal.

use std::fmt::Write;

use tabled::builder::Builder;
use tabled::settings::object::Columns;
use tabled::settings::{Alignment, Style};

use super::text::{availability, scale, shrunk_settings};
use crate::results::{Failure, Summary, hex};
use crate::wording::{counted, printable, split_stacks, with_stacks};

/// A table whose last `numbers` columns are aligned to the right.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    numbers: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut builder = Builder::new();
    builder.push_record(header);
    for row in rows {
        builder.push_record(row.map(|cell| printable(&cell)));
    }
    let mut table = builder.build();
    table.with(Style::psql()).modify(Columns::new(N - numbers..), Alignment::right());
    table.to_string().lines().fold(String::new(), |text, line| text + line.trim_end() + "\n")
}

/// `replay` gives the command that repeats a failure.
pub(crate) fn results_with(summary: &Summary, replay: &dyn Fn(&Failure) -> String) -> String {
    let ruling = summary.ruling();
    let properties =
        summary.tally.properties.iter().zip(&ruling.properties).map(|(property, verdict)| {
            [
                property.name.clone(),
                verdict.to_string(),
                property.examined.to_string(),
                property.failing_runs(),
            ]
        });
    let mut text = format!(
        "{}\n\n{}",
        scale(summary),
        table(["property", "verdict", "examined", "failing runs"], 2, properties)
    );
    if !ruling.faults.is_empty() {
        let faults = ruling.faults.iter();
        let faults = faults.map(|(kind, counts)| {
            [kind.to_string(), counts.injected.to_string(), counts.effective.to_string()]
        });
        let _ = write!(text, "\n{}", table(["fault", "injected", "effective"], 2, faults));
    }
    if let Some(sentence) = availability(summary) {
        _ = writeln!(text, "\n{sentence}");
    }
    if !summary.tally.measurements.is_empty() {
        let rows = summary.tally.measurements.iter();
        let rows = rows.map(|it| [it.title(), it.text(), it.sums.runs.to_string()]);
        let _ = write!(text, "\n{}", table(["measurement", "mean ± 95%", "runs"], 2, rows));
    }
    if let Some(coverage) = &summary.exploration {
        let schedules = counted(coverage.schedules, "schedule");
        let skipped = counted(coverage.equivalent, "equivalent placement");
        let _ = writeln!(text, "\nCovered {schedules}, and skipped {skipped}. Left out:");
        for gap in &coverage.left_out {
            _ = writeln!(text, "  {gap}");
        }
    }
    for failure in &summary.tally.failures {
        let _ = write!(
            text,
            "\n{} is violated in {}, first by seed {} with {}{}:\n  {}\n  Replay it: {}\n",
            printable(&failure.property),
            counted(failure.runs, "run"),
            failure.seed,
            counted(failure.faults, "fault"),
            shrunk_settings(failure).map(|it| format!(", shrunk to {it}")).unwrap_or_default(),
            with_stacks(&failure.explanation, "."),
            replay(failure),
        );
    }
    if let Some(caveat) = summary.engine.caveat() {
        _ = writeln!(text, "\nNote: {caveat}.");
    }
    let _ = write!(text, "\nVerdict: {} (digest {})\n", ruling.verdict, hex(summary.tally.digest));
    // A run that was cut short gives every property the same reason, whose stacks are shown once.
    for (place, reason) in ruling.reasons.iter().enumerate() {
        let (sentence, stacks) = split_stacks(reason);
        let is_repeated =
            ruling.reasons[place + 1..].iter().any(|later| split_stacks(later).1 == stacks);
        let _ =
            writeln!(text, "  {}", if is_repeated { sentence } else { with_stacks(reason, "") });
    }
    text
}
