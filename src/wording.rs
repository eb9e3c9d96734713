//! Putting counts and users' text into sentences.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::{LazyLock, Mutex, PoisonError};

use regex::Regex;
use serde::{Deserialize, Deserializer};

/// A name that is a literal, or comes from [`intern`].
pub(crate) type Interned = &'static str;

/// Names are shared by all threads, so that a process leaks each one only once.
static KNOWN: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());

/// For a fork, which must not find another thread at work on them.
#[cfg(linux_engine)]
pub(crate) fn with_names_locked<T>(work: impl FnOnce() -> T) -> T {
    let _known = KNOWN.lock();
    work()
}

pub(crate) fn intern(name: &str) -> Interned {
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.get(name).copied().unwrap_or_else(|| {
        let name = &*name.to_owned().leak();
        known.insert(name);
        name
    })
}

pub(crate) fn read_interned<'de, D: Deserializer<'de>>(from: D) -> Result<Interned, D::Error> {
    Ok(intern(&String::deserialize(from)?))
}

/// `1 run`, `2 runs`.
pub(crate) fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// Spells out control characters, which could command a terminal and are not allowed in XML.
pub(crate) fn printable(text: &str) -> String {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Programs colour their words on a terminal.
pub(crate) fn without_colours(line: &str) -> Cow<'_, str> {
    static COLOUR: LazyLock<Regex> =
        LazyLock::new(|| Regex::new("\x1b\\[[0-9;]*[mK]").expect("the pattern is valid"));
    if line.contains('\x1b') { COLOUR.replace_all(line, "") } else { line.into() }
}

/// What the lines of threads' stacks follow, at the end of a sentence.
pub(crate) const STACKS: &str = "\nStacks:";

pub(crate) fn without_stacks(text: &str) -> &str {
    text.rsplit_once(STACKS).map_or(text, |(sentence, _)| sentence)
}

/// The sentence, and the lines of any stacks after it; all printable.
pub(crate) fn split_stacks(text: &str) -> (String, Vec<String>) {
    let (sentence, stacks) = text.rsplit_once(STACKS).unwrap_or((text, ""));
    (printable(sentence), stacks.lines().skip(1).map(printable).collect())
}

/// What the last lines of a program's output follow in a sentence, and what stands between them.
const OUTPUT_ENDS: [&str; 2] = [". Its output ends: ", ". Its log ends: "];
pub(crate) const LINE_BREAK: &str = " ⏎ ";

/// The sentence up to any output that it quotes, and the lines of that.
pub(crate) fn split_output(sentence: &str) -> (&str, Vec<&str>) {
    match OUTPUT_ENDS.iter().filter_map(|words| sentence.split_once(words)).min() {
        Some((before, output)) => (before, output.split(LINE_BREAK).collect()),
        None => (sentence, Vec::new()),
    }
}

/// The sentence and its `ending`, and below that any stacks, for a terminal.
pub(crate) fn with_stacks(text: &str, ending: &str) -> String {
    let (sentence, stacks) = split_stacks(text);
    sentence + ending + &stacks.iter().map(|line| format!("\n  {line}")).collect::<String>()
}

/// At most so many characters of the text, with a note of how many were left out.
pub(crate) fn cut(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}… ({} more)", &text[..end], counted(text.len() - end, "byte")),
        None => text.to_owned(),
    }
}

/// Lines in which no CI system's runner finds a command. GitHub obeys `::` at the start of a line, and
/// `##[` anywhere, as Azure does `##vso[`; TeamCity obeys `##teamcity[`.
pub(crate) fn inert(text: &str) -> String {
    let defused = |line: &str| {
        if line.trim_start().starts_with("::") {
            line.replacen("::", ":\\:", 1)
        } else {
            line.to_owned()
        }
    };
    let text: String = text.split_inclusive('\n').map(defused).collect();
    RUNNER_MARKS.iter().fold(text, |text, mark| text.replace(mark, &mark.replace('[', "\\[")))
}

/// As [`inert`], for one line of JSON, whose value stays the same.
pub(crate) fn inert_json(json: &str) -> String {
    let escaped = |json: String, mark: &&str| json.replace(mark, &mark.replace('[', "\\u005b"));
    RUNNER_MARKS.iter().fold(json.to_owned(), escaped)
}

const RUNNER_MARKS: [&str; 3] = ["##[", "##vso[", "##teamcity["];
