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
    "threads",
    "kill",
    "stop",
    "chaos",
    "socket-chaos",
    "enosys",
    "ext4",
];

impl Script {
    pub(crate) fn built_in_names() -> impl Iterator<Item = &'static str> {
        SCRIPTS.iter().map(|(name, _)| *name)
    }

    pub(crate) fn built_in(name: &str) -> Option<Script> {
        let (name, text) =
            SCRIPTS.iter().find(|(other, _)| Key::named(other) == Key::named(name))?;
        let script = Script::parse(name, text).expect("a test parses every built-in script");
        Some(Script { is_plain_chaos: *name == "chaos", ..script })
    }

    /// Gives `chaos` the faults of `threads`, which only a cluster of programs gets unasked.
    pub(crate) fn fit_for_programs(&mut self) {
        if std::mem::take(&mut self.is_plain_chaos) {
            self.faults.extend(Script::built_in("threads").into_iter().flat_map(|it| it.faults));
            self.has_unasked_faults = true;
        }
    }
}
