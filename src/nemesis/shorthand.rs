//! The values of a fault that may be written as one word, or at length as a list or a table.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

use super::amount::{Nth, Range};
use super::keyword::{Pattern, Step};

/// One name, or a list of them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Names(pub Vec<String>);

impl Names {
    pub fn one(name: impl Into<String>) -> Names {
        Names(vec![name.into()])
    }
}

impl Serialize for Names {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [name] => name.serialize(serializer),
            names => names.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Names {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Names, D::Error> {
        match WordOr::<Vec<String>>::read(deserializer, "a name or a list of names")? {
            WordOr::Word(name) => Ok(Names::one(name)),
            WordOr::Other(names) if names.is_empty() => {
                Err(de::Error::custom("the list names nothing"))
            }
            WordOr::Other(names) => Ok(Names(names)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Shape {
    Named(Pattern),
    Groups(Vec<Names>),
}

impl<'de> Deserialize<'de> for Shape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Shape, D::Error> {
        match WordOr::read(
            deserializer,
            "a shape's name, or groups such as [[\"a\"], [\"b\", \"c\"]]",
        )? {
            WordOr::Word(word) => {
                Pattern::parse(&word).map(Shape::Named).map_err(de::Error::custom)
            }
            WordOr::Other(groups) => Ok(Shape::Groups(groups)),
        }
    }
}

/// The step that sets a fault off.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Trigger {
    /// `None` matches a step of any sort.
    pub step: Option<Step>,
    /// The message, record or state; `None` matches any.
    pub name: Option<String>,
    /// Whose step, if not the target's.
    pub node: Option<Names>,
    pub nth: Option<Range<Nth>>,
    /// What the packet or the line must hold.
    pub matches: Option<String>,
}

impl Trigger {
    pub fn reads_contents(&self) -> bool {
        self.matches.is_some() || self.step == Some(Step::Print)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TriggerTable {
    #[serde(skip_serializing_if = "Option::is_none")]
    send: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    receive: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    log: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    enter: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    print: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    matches: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nth: Option<Range<Nth>>,
}

impl TriggerTable {
    fn slot(&mut self, step: Step) -> &mut Option<String> {
        match step {
            Step::Send => &mut self.send,
            Step::Receive => &mut self.receive,
            Step::Log => &mut self.log,
            Step::Write => &mut self.write,
            Step::Enter => &mut self.enter,
            Step::Print => &mut self.print,
        }
    }
}

impl Serialize for Trigger {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (node, matches) = (self.node.clone(), self.matches.clone());
        let mut table = TriggerTable { node, nth: self.nth, matches, ..TriggerTable::default() };
        if let Some(step) = self.step {
            *table.slot(step) = Some(self.name.clone().unwrap_or_else(|| "*".to_owned()));
        }
        table.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Trigger {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Trigger, D::Error> {
        let any = Trigger::default();
        let mut table: TriggerTable =
            match WordOr::read(deserializer, "a step such as { send = \"Yes\" }")? {
                WordOr::Word(word) if word.eq_ignore_ascii_case("any") => return Ok(any),
                WordOr::Word(word) => {
                    return Ok(Trigger {
                        step: Some(Step::parse(&word).map_err(de::Error::custom)?),
                        ..any
                    });
                }
                WordOr::Other(table) => table,
            };
        let mut named = Step::ALL.iter().filter_map(|&step| Some((step, table.slot(step).take()?)));
        let (step, name) = named.next().unzip();
        if named.next().is_some() {
            return Err(de::Error::custom(
                "`on` takes one step; write another fault for the other",
            ));
        }
        let mut name = name.filter(|name| name != "*");
        // A line has no name, so what stands in its place is a pattern.
        let of_line = name.take_if(|_| step == Some(Step::Print));
        if of_line.is_some() && table.matches.is_some() {
            return Err(de::Error::custom("`print` has a pattern already"));
        }
        let matches = table.matches.or(of_line);
        Ok(Trigger { step, name, node: table.node, nth: table.nth, matches })
    }
}

/// A string, or a list or table. Unlike an untagged enum, this keeps the inner error and its place.
enum WordOr<T> {
    Word(String),
    Other(T),
}

impl<'de, T: Deserialize<'de>> WordOr<T> {
    fn read<D: Deserializer<'de>>(
        deserializer: D,
        expected: &'static str,
    ) -> Result<Self, D::Error> {
        deserializer.deserialize_any(WordOrVisitor(expected, std::marker::PhantomData))
    }
}

struct WordOrVisitor<T>(&'static str, std::marker::PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for WordOrVisitor<T> {
    type Value = WordOr<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, word: &str) -> Result<Self::Value, E> {
        Ok(WordOr::Word(word.trim().to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        T::deserialize(SeqAccessDeserializer::new(items)).map(WordOr::Other)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(entries)).map(WordOr::Other)
    }
}
