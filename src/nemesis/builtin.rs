//! The scripts in `nemeses/`, compiled in.

use super::Script;
use crate::random::Key;

macro_rules! scripts {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../nemeses/", $name, ".toml")))),*]
    };
}

const SCRIPTS: &[(&str, &str)] = scripts![
    "crash",
    "partition",
    "clock-skew",
    "message-loss",
    "delay",
    "duplicate",
    "pause",
    "disk",
    "lie",
    "chaos",
    "socket-chaos",
];

impl Script {
    pub(crate) fn built_in_names() -> impl Iterator<Item = &'static str> {
        SCRIPTS.iter().map(|(name, _)| *name)
    }

    pub(crate) fn built_in(name: &str) -> Option<Script> {
        let (name, text) =
            SCRIPTS.iter().find(|(other, _)| Key::named(other) == Key::named(name))?;
        Some(Script::parse(name, text).expect("a test parses every built-in script"))
    }
}
