//! Client operations alone, stored compactly: the one input of every consistency checker.

use rustc_hash::FxHashMap;

use super::tape::{Datum, Id, Ids, NIL, Spelling, Tape, brief};
use super::{History, Status, Value};
use crate::Time;

/// The position of a completion that never came.
pub(crate) const NEVER: u32 = u32::MAX;
pub(super) const NO_TIME: i64 = i64::MIN;

/// Client operations in real-time order, from a file, a simulated run or any other source.
///
/// ```
/// use misrule::Time;
/// use misrule::history::{Log, Status, Value};
///
/// let mut log = Log::default();
/// let write = log.invoke(0, Time::ZERO, "write", &Value::Int(3));
/// log.complete(write, Time::from_nanos(5), Status::Ok, &Value::Nil);
/// assert!(log.to_edn().contains(":type :ok, :process 0, :f :write, :value 3"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Log {
    pub(super) tape: Tape,
    /// In order of invocation.
    pub(crate) entries: Vec<Entry>,
    /// The position of the next event.
    pub(super) events: u32,
    /// For a simulated run, the node behind each process.
    names: FxHashMap<Id, String>,
    /// Whether it came from JSON, which has no keywords.
    pub(crate) is_json: bool,
    /// Whether it is of a simulated run that a panic or a limit has ended.
    pub(crate) is_cut_short: bool,
}

/// An invocation and its completion. Values are offsets on the log's tape.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// `NIL` if the file names none.
    pub process: Id,
    pub(super) f: Id,
    pub key: u32,
    pub input: u32,
    pub output: u32,
    pub status: Status,
    /// Positions among all events, which witnesses are made of.
    pub invoked: u32,
    pub completed: u32,
    /// Of the invocation and the completion; 0 if there is no file.
    pub lines: [u32; 2],
    pub(super) times: [i64; 2],
}

impl Entry {
    pub fn is_ok(&self) -> bool {
        self.status == Status::Ok
    }

    /// The position by which it has surely taken effect, or [`NEVER`].
    pub fn end(&self) -> u32 {
        if self.is_ok() { self.completed } else { NEVER }
    }

    pub fn events(&self) -> impl Iterator<Item = usize> + use<> {
        [self.invoked, self.completed].into_iter().filter(|&at| at != NEVER).map(|at| at as usize)
    }
}

impl Log {
    /// The operations of a run. A witness against this log is one against `history` too.
    pub fn of(history: &History) -> Log {
        let mut log = Log { is_cut_short: history.stop.is_early(), ..Log::default() };
        // A process runs one operation at a time, and none after one whose outcome is unknown.
        let mut lanes: FxHashMap<_, Vec<(u64, u32)>> = FxHashMap::default();
        for operation in history.operations() {
            let lanes = lanes.entry(operation.node).or_default();
            log.events = operation.invoked as u32;
            let lane = lanes.iter().position(|&(_, busy_until)| busy_until < log.events);
            let lane = lane.unwrap_or_else(|| {
                let process = operation.node.index() + lanes.len() * history.roster.len();
                lanes.push((process as u64, NEVER));
                let id = log.tape.number(process as i64);
                log.names.insert(id, history.roster.name(operation.node));
                lanes.len() - 1
            });
            let time = history.when(operation.invoked);
            let op = log.invoke(lanes[lane].0, time, operation.f, operation.input);
            lanes[lane].1 = NEVER;
            if let Some(completed) = operation.completed {
                log.events = completed as u32;
                log.complete(op, history.when(completed), operation.status, operation.output);
                if operation.status != Status::Info {
                    lanes[lane].1 = completed as u32;
                }
            }
        }
        log.events = history.events.len() as u32;
        log
    }

    /// Begins an operation after every event so far, and gives its number.
    pub fn invoke(&mut self, process: u64, time: Time, f: &str, input: &Value) -> usize {
        let process = self.tape.number(process as i64);
        let f = self.tape.word(Spelling::Keyword, f.as_bytes());
        let input = self.tape.push(input);
        self.begin(process, f, input, 0, time.as_nanos())
    }

    /// Ends an operation after every event so far.
    ///
    /// # Panics
    /// If [`invoke`](Log::invoke) gave no such number.
    pub fn complete(&mut self, operation: usize, time: Time, status: Status, output: &Value) {
        let output = self.tape.push(output);
        self.finish(operation, status, output, 0, time.as_nanos());
    }

    pub(super) fn begin(&mut self, process: Id, f: Id, input: u32, line: u32, time: i64) -> usize {
        self.entries.push(Entry {
            process,
            f,
            key: 0,
            input,
            output: 0,
            status: Status::Info,
            invoked: self.events,
            completed: NEVER,
            lines: [line, line],
            times: [time, time],
        });
        self.events += 1;
        self.entries.len() - 1
    }

    pub(super) fn finish(&mut self, op: usize, status: Status, output: u32, line: u32, time: i64) {
        let entry = &mut self.entries[op];
        (entry.status, entry.output, entry.completed) = (status, output, self.events);
        (entry.lines[1], entry.times[1]) = (line, time);
        self.events += 1;
    }

    /// The number of operations. An invocation and its completion count as one.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no operations.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn ids(&self) -> Ids<'_> {
        Ids::new(&self.tape)
    }

    pub(crate) fn at(&self, offset: u32) -> Datum<'_> {
        self.tape.at(offset)
    }

    /// The function's name, which is empty if the file gives none.
    pub(crate) fn f(&self, entry: &Entry) -> &str {
        self.tape.atom(entry.f).and_then(Value::as_str).unwrap_or("")
    }

    /// What a write wrote: the value of its completion if that succeeded and has one.
    pub(crate) fn argument(&self, entry: &Entry) -> Datum<'_> {
        let output = self.at(entry.output);
        if entry.is_ok() && !output.is_nil() { output } else { self.at(entry.input) }
    }

    pub(crate) fn who(&self, entry: &Entry) -> String {
        match (self.names.get(&entry.process), self.tape.scalar(entry.process)) {
            (Some(name), _) => name.clone(),
            _ if entry.process == NIL => "a client".to_owned(),
            (_, process) => format!("process {}", process.as_str().unwrap_or(&brief(&process))),
        }
    }

    /// Where to find an operation: its lines in a file, or else its times.
    pub(crate) fn place(&self, entry: &Entry) -> String {
        let [from, to] = entry.times.map(Time::from_nanos);
        match entry.lines {
            [0, _] if entry.completed == NEVER => format!("from {from}"),
            [0, _] => format!("{from} to {to}"),
            [first, last] if first == last => format!("line {first}"),
            [first, last] => format!("lines {first} and {last}"),
        }
    }

    /// The operation in words, such as `read → 3`.
    pub(crate) fn call(&self, entry: &Entry) -> String {
        let steps = if self.has_partial_result(entry) { entry.output } else { entry.input };
        let [key, input, output] =
            [entry.key, steps, entry.output].map(|offset| self.at(offset).to_value());
        let f = Some(self.f(entry)).filter(|f| !f.is_empty()).unwrap_or("txn");
        let is_read = matches!(f, "read" | "get" | "dequeue");
        let is_echo = !is_read && (output == input || output == Value::Nil);
        let shows_input = !entry.is_ok() || is_echo || (f != "txn" && output != input);
        let mut text = f.to_owned();
        for part in [&key, if shows_input { &input } else { &Value::Nil }] {
            if *part != Value::Nil {
                text += &format!(" {}", brief(part));
            }
        }
        match entry.status {
            Status::Ok if is_echo => text,
            Status::Ok if f == "txn" => format!("{text} {}", brief(&output)),
            Status::Ok => format!("{text} → {}", brief(&output)),
            Status::Fail => text + " (failed)",
            Status::Info => text + " (outcome unknown)",
        }
    }

    /// Who did what, and where to find it.
    pub(crate) fn phrase(&self, entry: &Entry) -> String {
        format!("{}'s {} ({})", self.who(entry), self.call(entry), self.place(entry))
    }

    /// The operations that have an event in `witness`, which is ascending.
    pub(crate) fn witnessed<'a>(&'a self, witness: &'a [usize]) -> impl Iterator<Item = &'a Entry> {
        self.entries.iter().filter(|entry| witness.binary_search(&(entry.invoked as usize)).is_ok())
    }
}
