//! Porcupine's logs, with its own models. Only misrule's time includes reading the text.

use std::collections::BTreeMap;
use std::path::Path;

use misrule::check::{ModelName, Rules, Verdict};
use misrule::history::{Log, Value};
use porcupine_rs::{Model, Operation};

use crate::{best, files, report};

#[derive(Clone)]
struct Etcd;

#[derive(Clone, Debug)]
enum EtcdOp {
    Read(Option<i64>),
    Write(i64),
    /// Whether it swapped, if that is known.
    Cas(i64, i64, Option<bool>),
}

impl Model for Etcd {
    type State = Option<i64>;
    type Op = EtcdOp;
    type Metadata = ();

    fn init() -> Option<i64> {
        None
    }

    fn step(state: &Option<i64>, op: &EtcdOp) -> (bool, Option<i64>) {
        match *op {
            EtcdOp::Read(value) => (value == *state, *state),
            EtcdOp::Write(value) => (true, Some(value)),
            EtcdOp::Cas(old, new, swapped) if *state == Some(old) => {
                (swapped != Some(false), Some(new))
            }
            EtcdOp::Cas(_, _, swapped) => (swapped != Some(true), *state),
        }
    }
}

#[derive(Clone)]
struct Kv;

impl Model for Kv {
    type State = String;
    /// The key, the function, and its argument or result.
    type Op = [String; 3];
    type Metadata = ();

    fn partition_operations(history: &[Operation<Kv>]) -> Vec<Vec<Operation<Kv>>> {
        let mut keys: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for operation in history.iter() {
            keys.entry(&operation.op[0]).or_default().push(operation.clone());
        }
        keys.into_values().collect()
    }

    fn init() -> String {
        String::new()
    }

    fn step(state: &String, [_, f, text]: &[String; 3]) -> (bool, String) {
        match &**f {
            "get" => (state == text, state.clone()),
            "put" => (true, text.clone()),
            _ => (true, state.clone() + text),
        }
    }
}

/// Pairs events by way of misrule's export. `op` gets the type, function, key and value of each ending.
fn operations<M: Model>(
    text: &str,
    op: impl Fn(&str, &str, &Value, &Value) -> Option<M::Op>,
) -> Vec<Operation<M>> {
    let (mut open, mut operations) = (BTreeMap::new(), Vec::new());
    for (time, line) in (0..).zip(Log::read("log", text.as_bytes()).unwrap().to_edn().lines()) {
        let Ok(Value::Map(fields)) = Value::parse(line) else { panic!("not a map: {line}") };
        let field = |name| {
            fields.iter().find(|it| it.0.as_str() == Some(name)).map_or(&Value::Nil, |it| &it.1)
        };
        let (kind, process) = (field("type").as_str().unwrap(), field("process").clone());
        if kind == "invoke" {
            open.insert(process, time);
            continue;
        }
        let (call_time, return_time) =
            (open[&process], if kind == "info" { 1 << 40 } else { time });
        let op = op(kind, field("f").as_str().unwrap(), field("key"), field("value"));
        operations.extend(op.map(|op| Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        }));
    }
    operations
}

fn race<M: Model>(
    name: &str,
    files: &[(String, String)],
    model: ModelName,
    parsed: &[Vec<Operation<M>>],
) {
    let holds = |(name, text): &(String, String)| {
        let log = Log::read(name, text.as_bytes()).unwrap();
        matches!(Rules::new(model).judge(name, &log).unwrap().verdict, Verdict::Holds { .. })
    };
    let ours = best(libc::RUSAGE_SELF, || files.iter().map(holds).collect::<Vec<_>>());
    let theirs = best(libc::RUSAGE_SELF, || {
        parsed.iter().map(|history| porcupine_rs::check_operations(history)).collect::<Vec<_>>()
    });
    assert_eq!(ours.1, theirs.1, "the verdicts differ");
    report(&format!("{} {name} logs", files.len()), ours.0, "porcupine-rs", theirs.0);
}

pub fn compare(histories: &Path) {
    let etcd = |kind: &str, f: &str, _: &Value, value: &Value| match f {
        "read" => (kind == "ok").then(|| EtcdOp::Read(value.as_int())),
        "write" => value.as_int().map(EtcdOp::Write),
        _ => {
            let (old, new) = value.as_pair()?;
            Some(EtcdOp::Cas(
                old.as_int()?,
                new.as_int()?,
                (kind != "info").then_some(kind == "ok"),
            ))
        }
    };
    let logs = files(histories, "jepsen-log");
    let parsed: Vec<_> = logs.iter().map(|(_, text)| operations::<Etcd>(text, etcd)).collect();
    race("etcd", &logs, ModelName::CasRegister, &parsed);

    let kv = |_: &str, f: &str, key: &Value, value: &Value| {
        Some([key.as_str()?, f, value.as_str().unwrap_or("")].map(str::to_owned))
    };
    let logs = files(histories, "porcupine-kv");
    let parsed: Vec<_> = logs.iter().map(|(_, text)| operations::<Kv>(text, kv)).collect();
    race("key-value", &logs, ModelName::Kv, &parsed);
}
