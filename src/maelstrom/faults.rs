//! Maelstrom's names for faults, as nemesis scripts.

use super::Test;
use crate::nemesis::Kind;
use crate::{Error, Script};

/// Each name, and the keys of its fault beside the timing.
const FAULTS: [(&str, &[&str]); 3] = [
    (
        "partition",
        &[
            "kind = 'partition'\nshape = 'halves'",
            "kind = 'partition'\nshape = 'isolate'",
            "kind = 'partition'\nshape = 'ring'",
        ],
    ),
    ("kill", &["kind = 'crash'"]),
    ("pause", &["kind = 'pause'"]),
];

pub(crate) fn is_maelstroms(name: &str) -> bool {
    FAULTS.iter().any(|(known, _)| *known == name)
}

/// The script that `--nemesis` names. Maelstrom's faults start or stop about every `interval` seconds.
pub(crate) fn script(name: &str, interval: f64, test: &Test) -> Result<Script, Error> {
    let Some((name, faults)) = FAULTS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
    else {
        return Script::load(name).map_err(|error| match error.to_string() {
            text if text.starts_with("unknown nemesis") => {
                let names = ["kill"].into_iter().chain(Script::built_in_names());
                Error::Input(crate::error::unknown("nemesis", name, names))
            }
            _ => error,
        });
    };
    // A short test would otherwise often pass with no fault at all.
    let millis = (1000.0 * interval.min(test.time_limit / 3.0)).max(10.0);
    let span = |low: f64, high: f64| format!("'{:.0}ms..{:.0}ms'", low * millis, high * millis);
    let cycle = 2.0 * faults.len() as f64;
    let turns = faults.iter().enumerate().map(|(turn, keys)| (2.0 * turn as f64, keys));
    let text: String = turns
        .filter(|(start, _)| *start == 0.0 || (start + 1.0) * millis < 1000.0 * test.time_limit)
        .map(|(start, keys)| {
            let (at, every) = (span(start + 0.25, start + 1.0), span(cycle - 0.5, cycle + 0.5));
            format!("[[fault]]\n{keys}\nat = {at}\nevery = {every}\nfor = {}\n", span(0.5, 1.5))
        })
        .collect();
    Script::parse(name, &text)
}

/// The first fault that cannot reach a process with its own clock and files, in words.
pub(crate) fn needs_virtual_time(scripts: &[Script]) -> Option<String> {
    scripts.iter().find_map(|script| {
        let fault = script.faults.iter().find(|it| matches!(it.kind, Kind::Clock | Kind::Disk))?;
        Some(format!("the `{}` fault of `{}`", fault.kind.name(), script.name()))
    })
}
