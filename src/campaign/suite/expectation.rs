//! What a case expects, judged against the JSON that its run or analysis gives.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use super::metric;
use crate::check::NoPanic;
use crate::error::unknown;
use crate::nemesis::one_or_more;
use crate::random::Key;

/// With no `violates` and no `refused`, the whole verdict must be `holds`.
#[derive(Default, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(super) struct Expectation {
    #[serde(default, deserialize_with = "one_or_more")]
    pub violates: Vec<String>,
    #[serde(default, deserialize_with = "one_or_more")]
    pub holds: Vec<String>,
    /// Words that the explanation of a named violation must have.
    #[serde(default, deserialize_with = "one_or_more")]
    pub saying: Vec<String>,
    /// Words that the refusal of the case's parameters must have.
    pub refused: Option<String>,
    #[serde(default)]
    metrics: Map<String, Value>,
}

impl<'de> Deserialize<'de> for Expectation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Expectation, D::Error> {
        deserializer.deserialize_any(WordOrTable)
    }
}

struct WordOrTable;

impl<'de> Visitor<'de> for WordOrTable {
    type Value = Expectation;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("\"holds\", or a table such as { violates = \"atomicity\" }")
    }

    fn visit_str<E: de::Error>(self, word: &str) -> Result<Expectation, E> {
        if word.trim().eq_ignore_ascii_case("holds") {
            return Ok(Expectation::default());
        }
        Err(E::invalid_value(de::Unexpected::Str(word), &self))
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Expectation, A::Error> {
        let expectation = Expectation::deserialize(MapAccessDeserializer::new(entries))?;
        expectation.validate().map_err(de::Error::custom)?;
        Ok(expectation)
    }
}

fn is_named(value: &Value, name: &str) -> bool {
    value.as_str().is_some_and(|text| Key::named(text) == Key::named(name))
}

fn items<'a>(summary: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    summary[key].as_array().into_iter().flatten()
}

impl Expectation {
    fn validate(&self) -> Result<(), String> {
        let has_more =
            !(self.violates.is_empty() && self.holds.is_empty() && self.metrics.is_empty());
        if self.refused.as_ref().is_some_and(|words| has_more || words.trim().is_empty()) {
            return Err("`refused` takes words of the refusal, and goes with no other key".into());
        }
        if !self.saying.is_empty() && self.violates.is_empty() {
            return Err("`saying` is about a violation, and there is no `violates`".into());
        }
        self.metrics.iter().try_for_each(|(path, wanted)| metric::validate(path, wanted))
    }

    /// Refuses the name of a property that the case does not check.
    pub fn fits(&self, properties: &[String]) -> Result<(), String> {
        let is_checked =
            |name: &str| properties.iter().any(|it| Key::named(it) == Key::named(name));
        let stray = self.violates.iter().chain(&self.holds).find(|name| !is_checked(name));
        stray.map_or(Ok(()), |name| Err(unknown("checked property", name, properties)))
    }

    /// Each way in which the summary falls short.
    pub fn shortfalls(&self, summary: &Value) -> Vec<String> {
        let verdict_of = |name: &str| {
            let property = items(summary, "properties").find(|it| is_named(&it["name"], name));
            property.and_then(|it| it["verdict"].as_str()).unwrap_or("not judged")
        };
        let is_expected = |property: &Value| self.violates.iter().any(|it| is_named(property, it));
        let mut shortfalls = Vec::new();
        for (names, wanted) in [(&self.violates, "violated"), (&self.holds, "holds")] {
            let wrong = names.iter().filter(|name| verdict_of(name) != wanted);
            shortfalls.extend(wrong.map(|name| format!("{name}: {}", verdict_of(name))));
        }
        let (expected, others): (Vec<_>, Vec<_>) =
            items(summary, "failures").partition(|failure| is_expected(&failure["property"]));
        let explanation =
            |failure: &Value| failure["explanation"].as_str().unwrap_or("").to_owned();
        // A panic cuts a run short, so it is never beside the point.
        let unwanted = others.iter().filter(|failure| {
            self.violates.is_empty() || is_named(&failure["property"], NoPanic::PROPERTY)
        });
        shortfalls.extend(unwanted.map(|failure| explanation(failure)));
        let says_all =
            |it: &&Value| self.saying.iter().all(|words| explanation(it).contains(words));
        if !expected.is_empty() && !expected.iter().any(says_all) {
            shortfalls.push(format!("the violation is another: {}", explanation(expected[0])));
        }
        if self.violates.is_empty() && others.is_empty() && summary["verdict"] != "holds" {
            let reasons: Vec<_> = items(summary, "reasons").filter_map(Value::as_str).collect();
            shortfalls.push(format!("the verdict is unknown: {}", reasons.join("; ")));
        }
        let metrics = self.metrics.iter();
        shortfalls.extend(metrics.filter_map(|(path, it)| metric::shortfall(summary, path, it)));
        shortfalls
    }

    /// What the summary shows, in the words in which the expectation prints itself.
    pub fn observed(&self, summary: &Value) -> String {
        let violated = items(summary, "properties").filter(|it| it["verdict"] == "violated");
        let violated: Vec<_> = violated.filter_map(|it| it["name"].as_str()).collect();
        let mut parts = vec![match violated[..] {
            [] => summary["verdict"].as_str().unwrap_or("unknown").to_owned(),
            _ => format!("violates {}", violated.join(", ")),
        }];
        parts.extend(self.metrics.keys().map(|path| metric::observed(summary, path)));
        parts.join("; ")
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.refused, &self.violates[..], &self.holds[..]) {
            (Some(words), ..) => write!(f, "refused: {words}")?,
            (None, [], _) => f.write_str("holds")?,
            (None, broken, []) => write!(f, "violates {}", broken.join(", "))?,
            (None, broken, kept) => {
                write!(f, "violates {}, not {}", broken.join(", "), kept.join(", "))?
            }
        }
        self.metrics.iter().try_for_each(|(path, it)| write!(f, "; {path} {}", metric::wanted(it)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_named_violation_meets_an_expectation() {
        let summary = json!({
            "verdict": "violated",
            "properties": [{"name": "a", "verdict": "violated"}, {"name": "b", "verdict": "holds"}],
            "failures": [{"property": "a", "explanation": "x was late"}],
        });
        for (expectation, is_met) in [
            (json!("holds"), false),
            (json!({"violates": "a", "holds": "b", "saying": "late"}), true),
            (json!({"violates": "b"}), false),
            (json!({"violates": "a", "saying": "early"}), false),
            (json!({"violates": "a", "holds": "c"}), false),
        ] {
            let parsed: Expectation = serde_json::from_value(expectation.clone()).unwrap();
            assert_eq!(parsed.shortfalls(&summary).is_empty(), is_met, "{expectation}");
        }
        assert!(!Expectation::default().shortfalls(&json!({"verdict": "unknown"})).is_empty());
    }
}
