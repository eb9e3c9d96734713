//! Users' text, made safe to show.

use std::path::Path;

use serde_json::Value;

use crate::campaign::{Failure, FailureFile, Summary};
use crate::history::counted;
use crate::time::format_decimal;

/// Spells out control characters, which could command a terminal and are not allowed in XML.
pub(crate) fn printable(text: &str) -> String {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// A command that a POSIX shell reads back as these words.
pub(crate) fn shell_words<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    let is_plain = |word: &str| {
        !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./=:,+@%".contains(c))
    };
    let quote = |word: &'a str| match is_plain(word) {
        true => word.into(),
        false => shlex::try_quote(word).unwrap_or_default(),
    };
    words.into_iter().map(quote).collect::<Vec<_>>().join(" ")
}

pub(super) fn replay_command(program: &str, file: &str, options: &[String]) -> String {
    let file = if file.starts_with('-') { format!("./{file}") } else { file.to_owned() };
    printable(&shell_words(
        [program, "replay", &file].into_iter().chain(options.iter().map(|it| &**it)),
    ))
}

pub(super) fn repeat_command(summary: &Summary, program: &str, failure: &Failure) -> String {
    if summary.is_from_files {
        printable(&summary.command)
    } else {
        replay_command(program, &failure.file, &failure.replay_options)
    }
}

/// The command that repeats a failure from its faults, once they are saved as `script`.
pub(crate) fn seed_command(file: &FailureFile, script: &Path) -> String {
    let seed = file.attempt.as_ref().map_or(file.seed, |attempt| attempt.seed);
    let start = [
        "misrule",
        "replay",
        &file.workload,
        "--nemesis",
        &script.to_string_lossy(),
        "--seed",
        &seed.to_string(),
        "--engine",
        &file.engine.to_string(),
    ]
    .map(str::to_owned);
    let settings = file
        .parameters
        .iter()
        .flat_map(|(key, value)| ["--set".to_owned(), format!("{key}={}", parameter_text(value))]);
    let words: Vec<_> = start.into_iter().chain(settings).collect();
    printable(&shell_words(words.iter().map(|word| &**word)))
}

/// A parameter's value as `--set` takes it.
pub(crate) fn parameter_text(value: &Value) -> String {
    match value {
        Value::Null => "none".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.iter().all(|item| !item.is_array() && !item.is_object()) => {
            items.iter().map(parameter_text).collect::<Vec<_>>().join(",")
        }
        other => other.to_string(),
    }
}

/// What was run, in one line.
pub(super) fn scale(summary: &Summary) -> String {
    if summary.is_from_files {
        return format!("{} judged as {}", counted(summary.runs, "history file"), summary.workload);
    }
    let faults = match summary.nemeses.is_empty() {
        true => "with no faults".to_owned(),
        false => format!("under {}", summary.nemeses.join(" and ")),
    };
    let (runs, messages) = (counted(summary.runs, "run"), counted(summary.messages, "message"));
    let seconds = format_decimal(summary.simulated_ms.min(i64::MAX as u64) as i64, 1000);
    printable(&format!(
        "{} {faults} on {}: {runs}, {messages}, {seconds} simulated seconds",
        summary.workload, summary.engine
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_command_a_terminal_or_a_shell() {
        assert_eq!(printable("a\u{1b}[2J\né"), "a\\u{1b}[2J\\né");
        let file = "my $(runs)/it's.json";
        assert_eq!(
            shlex::split(&replay_command("misrule", file, &[])).unwrap(),
            ["misrule", "replay", file]
        );
    }
}
