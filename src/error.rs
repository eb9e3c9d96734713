//! Errors that stop a command, and the wording of the common ones.

use std::fmt::Display;
use std::path::Path;

/// Why misrule could not give a verdict.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Bad arguments or input. The text names the place and the cause.
    #[error("{0}")]
    Input(String),
    /// A fault in misrule itself.
    #[error("internal error: {0}")]
    Internal(String),
}

impl Error {
    /// The command line's exit status for this error.
    pub fn exit_code(&self) -> u8 {
        match self {
            Error::Input(_) => 254,
            Error::Internal(_) => 255,
        }
    }

    pub(crate) fn in_file(path: &Path, cause: impl Display) -> Error {
        Error::Input(format!("{}: {cause}", path.display()))
    }
}

/// Says that `given` is no valid `what`, and names the nearest choice and the others.
pub(crate) fn unknown(
    what: &str,
    given: &str,
    choices: impl IntoIterator<Item = impl AsRef<str>>,
) -> String {
    const LISTED_MAX: usize = 24;
    let choices: Vec<String> =
        choices.into_iter().map(|choice| choice.as_ref().to_owned()).collect();
    let given: String = given.chars().take(80).collect();
    let likeness = |choice: &str| {
        let (given, choice) = (given.to_lowercase(), choice.to_lowercase());
        strsim::normalized_damerau_levenshtein(&given, &choice)
            + strsim::jaro_winkler(&given, &choice)
    };
    let nearest = choices.iter().rev().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let Some(nearest) = nearest else {
        return format!("unknown {what} `{given}`; there are none to choose from");
    };
    let mut text = format!("unknown {what} `{given}`; did you mean `{nearest}`?");
    if (2..=LISTED_MAX).contains(&choices.len()) {
        text += &format!(" The choices are: {}", choices.join(", "));
    }
    text
}

/// The parts of serde's "unknown field" and "unknown variant" messages: the name given, and those
/// expected. Serde offers no other way to list a type's variants.
pub(crate) fn serde_choices(message: &str) -> Option<(&str, Vec<&str>)> {
    let rest =
        ["unknown variant `", "unknown field `"].iter().find_map(|p| message.strip_prefix(p))?;
    let (given, expected) = rest.rsplit_once("`, expected").or(rest.rsplit_once("`, there are"))?;
    Some((given, expected.split('`').skip(1).step_by(2).collect()))
}

/// Rewords serde's message for a misspelt name so that it suggests the nearest one.
pub(crate) fn reword_serde(message: &str) -> String {
    let what = if message.starts_with("unknown field") { "key" } else { "value" };
    serde_choices(message)
        .map_or_else(|| message.to_owned(), |(given, all)| unknown(what, given, all))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelling_gets_the_nearest_choice() {
        assert!(unknown("nemesis", "chaso", ["crash", "chaos"]).contains("did you mean `chaos`?"));
        let reworded =
            reword_serde("unknown field `traget`, expected one of `kind`, `target`, `to`");
        assert!(reworded.starts_with("unknown key `traget`; did you mean `target`?"), "{reworded}");
    }
}
