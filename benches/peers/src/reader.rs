//! Tests the EDN reader against `clojure-reader`.

use std::path::Path;

use clojure_reader::edn::{self, Edn};
use misrule::history::{Log, Value};

use crate::{best, files, report};

fn value(edn: &Edn) -> Value {
    match edn {
        Edn::Vector(items) | Edn::List(items) => Value::List(items.iter().map(value).collect()),
        Edn::Set(items) => Value::set(items.iter().map(value)),
        Edn::Map(entries) => Value::map(entries.iter().map(|(k, v)| (value(k), value(v)))),
        Edn::Key(name) => Value::keyword(name),
        Edn::Str(text) => Value::from(&**text),
        Edn::Int(number) => Value::Int(*number),
        Edn::Bool(truth) => Value::Bool(*truth),
        Edn::Nil => Value::Nil,
        Edn::Tagged(_, inner) => value(inner),
        other => Value::Literal(other.to_string().into()),
    }
}

pub fn compare(histories: &Path) {
    let files = files(histories, "edn");
    let wrapped: Vec<_> = files.iter().map(|(_, text)| format!("[{text}\n]")).collect();
    let (theirs, parsed) = best(libc::RUSAGE_SELF, || {
        wrapped.iter().map(|text| edn::read_string(text).unwrap()).collect::<Vec<_>>()
    });
    for ((text, edn), (name, _)) in wrapped.iter().zip(&parsed).zip(&files) {
        assert!(Value::parse(text).unwrap() == value(edn), "the readers differ on {name}");
    }
    let (ours, ()) = best(libc::RUSAGE_SELF, || {
        for (name, text) in files.iter() {
            _ = Log::read(name, text.as_bytes()).unwrap();
        }
    });
    report(&format!("Reading {} EDN files alike", files.len()), ours, "clojure-reader", theirs);
}
