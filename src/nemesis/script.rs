//! A script: reading it, and pointing at the line of a mistake.

use std::fmt::Display;
use std::ops::Not;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::de::DeTable;

use super::amount::Span;
use super::fault::Fault;
use super::keyword::Unsynced;
use crate::Error;
use crate::error::unknown;
use crate::files::{from_toml, line_at, read_text};

const BYTES_MAX: u64 = 16 << 20;

/// A nemesis script: which faults to inject, where and when.
///
/// ```
/// let script = misrule::Script::parse("lose-a-commit", r#"
///     [[fault]]
///     kind = "drop"
///     message = "Commit"
///     nth = 1
/// "#)?;
/// assert_eq!(script.name(), "lose-a-commit");
/// # Ok::<(), misrule::Error>(())
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Script {
    /// Left out, it means 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) format: Option<u64>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) name: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) description: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) window: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) settle: Option<Span>,
    #[serde(alias = "max-faults", skip_serializing_if = "Option::is_none")]
    pub(crate) max_faults: Option<u64>,
    #[serde(alias = "max-down", skip_serializing_if = "Option::is_none")]
    pub(crate) max_down: Option<usize>,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) buggify: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) extreme_latency: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) shuffle_tasks: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) thread_priorities: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) enosys: bool,
    /// For each crash of the run that does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unsynced: Option<Unsynced>,
    /// Whether it is the built-in `chaos`, and has yet to be given the faults on threads.
    #[serde(skip)]
    pub(crate) is_plain_chaos: bool,
    /// Whether it has been given those.
    #[serde(skip)]
    pub(crate) has_unasked_faults: bool,
    #[serde(default, rename = "fault")]
    pub(crate) faults: Vec<Fault>,
    #[serde(default, rename = "skip", skip_serializing_if = "Vec::is_empty")]
    pub(crate) skips: Vec<Skip>,
    #[serde(skip)]
    pub(crate) source: Option<Arc<Source>>,
}

/// Optional steps that a node leaves out: the nth times that it reaches a point, from 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Skip {
    pub node: String,
    pub point: String,
    pub nth: Vec<u64>,
}

/// The text that a script came from, kept to name the lines of mistakes that are found later.
#[derive(Debug)]
pub(crate) struct Source {
    place: String,
    text: String,
}

impl Script {
    /// Reads a script from TOML text. `name` stands for it in results and errors.
    ///
    /// # Errors
    /// If the text is not a valid script. The error gives the line.
    pub fn parse(name: &str, text: &str) -> Result<Script, Error> {
        let mut script: Script = from_toml(name, text)?;
        if script.name.is_empty() {
            name.clone_into(&mut script.name);
        }
        script.source = Some(Arc::new(Source { place: name.to_owned(), text: text.to_owned() }));
        script.validate()?;
        Ok(script)
    }

    /// The built-in script with this name, or else the script in this file.
    ///
    /// # Errors
    /// If there is neither, or the file is not a valid script.
    pub fn load(name_or_path: impl AsRef<Path>) -> Result<Script, Error> {
        let path = name_or_path.as_ref();
        let name = path.to_string_lossy();
        if let Some(script) = Script::built_in(&name) {
            return Ok(script);
        }
        if !path.exists() && path.extension().is_none() && path.components().count() <= 1 {
            return Err(Error::Input(unknown("nemesis", &name, Script::built_in_names())));
        }
        let script = Script::parse(&name, &read_text(path, BYTES_MAX)?)?;
        let varies_timing = script.buggify
            || script.extreme_latency
            || script.shuffle_tasks
            || script.thread_priorities
            || script.enosys
            || script.unsynced.is_some();
        if script.faults.is_empty()
            && script.window.is_none()
            && script.settle.is_none()
            && !varies_timing
        {
            return Err(Error::in_file(path, "the script has no `[[fault]]`"));
        }
        Ok(script)
    }

    /// The name that stands for the script in results.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the script says that it does.
    pub fn description(&self) -> &str {
        &self.description
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        if let Some(format) = self.format.filter(|format| *format != 1) {
            return Err(self.mistake(None, "format", format!("this script has format {format}, and this misrule reads only 1; upgrade misrule")));
        }
        for (key, span) in [("window", self.window), ("settle", self.settle)] {
            if span.is_some_and(|span| span.is_negative() || span.fixed().is_none()) {
                return Err(self.mistake(
                    None,
                    key,
                    format!("`{key}` takes one time that is not negative"),
                ));
            }
        }
        self.faults.iter().enumerate().try_for_each(|(index, fault)| {
            fault.validate().map_err(|flaw| self.mistake(Some(index), flaw.key, flaw.cause))
        })
    }

    /// An error at `key` of the fault with this index, or at the top of the script.
    pub(crate) fn mistake(&self, fault: Option<usize>, key: &str, cause: impl Display) -> Error {
        let place = self.source.as_ref().and_then(|source| source.locate(fault, key));
        Error::Input(match (place, fault) {
            (Some(place), _) => format!("{place}: {cause}"),
            (None, Some(index)) => format!("{}: fault {}: {cause}", self.name, index + 1),
            (None, None) => format!("{}: {cause}", self.name),
        })
    }
}

impl Source {
    fn locate(&self, fault: Option<usize>, key: &str) -> Option<String> {
        let document = DeTable::parse(&self.text).ok()?;
        let top = document.get_ref();
        let span = match fault {
            None => top.get(key)?.span(),
            Some(index) => {
                let fault = top.get("fault")?.get_ref().as_array()?.get(index)?;
                fault.get_ref().as_table()?.get(key).unwrap_or(fault).span()
            }
        };
        Some(format!("{}:{}", self.place, line_at(&self.text, span.start)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        Script::parse("s.toml", text).unwrap_err().to_string()
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (fault, expected) in [
            (
                "kind = 'crash'\ntraget = 'a'",
                "s.toml:3: unknown key `traget`; did you mean `target`?",
            ),
            ("kind = 'crsh'", "s.toml:2: unknown fault kind `crsh`; did you mean `crash`?"),
            ("kind = 'crash'\n\nat = '5'", "s.toml:4: `5` is not a duration"),
            (
                "kind = 'crash'\non = { recv = 'A' }",
                "s.toml:3: unknown key `recv`; did you mean `receive`?",
            ),
            ("kind = 'crash'\nby = '1s'", "s.toml:3: `by` has no meaning"),
            ("kind = 'drop'\nnth = 0", "s.toml:3: `0` is not a count"),
            ("kind = 'drop'\nrate = 1.5", "s.toml:3: `1.5` is not a probability"),
            ("kind = 'pause'\nfor = '-1s'", "s.toml:3: `for` cannot be negative"),
            ("kind = 'delay'", "s.toml:2: a `delay` needs `by`"),
            (
                "kind = 'reset'\nmatches = '(a'",
                "s.toml:3: `(a` is not a regular expression: unclosed",
            ),
            ("kind = 'crash'\non = { print = '[' }", "s.toml:3: `[` is not a regular expression"),
            ("kind = 'crash'\non = 'log'\nmatches = 'a'", "s.toml:3: `matches` is for the steps"),
            ("kind = 'crash'\non = { print = 'a' }\nmatches = 'b'", "s.toml:4: `on` has a pattern"),
            ("at = '1s'", "s.toml:1: missing field `kind`"),
        ] {
            let error = error(&format!("[[fault]]\n{fault}"));
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn every_built_in_script_survives_being_stored() {
        for name in Script::built_in_names() {
            let script = Script::load(name).unwrap();
            let json: Script =
                serde_json::from_str(&serde_json::to_string(&script).unwrap()).unwrap();
            let toml = Script::parse(name, &toml::to_string(&script).unwrap()).unwrap();
            assert!(!script.faults.is_empty() || script.enosys || script.unsynced.is_some());
            assert_eq!((&json.faults, &toml.faults), (&script.faults, &script.faults), "{name}");
        }
    }
}
