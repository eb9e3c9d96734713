//! Reads a Jepsen history, in whichever format it is, and pairs its events into operations.

use std::io::Read;

use rustc_hash::FxHashMap;

use super::export::FORMAT;
use super::log::NO_TIME;
use super::source::{Malformed, Source};
use super::syntax::{Flaw, Parser, bad};
use super::tape::{Id, LIST, NIL, Spelling, Tape, brief};
use super::{Log, Status, Value};
use crate::Error;

/// One event. Values are offsets on the tape.
struct Record {
    line: u32,
    kind: Id,
    process: Id,
    f: Id,
    key: u32,
    value: u32,
    time: i64,
}

impl Record {
    fn new(line: u32) -> Record {
        Record { line, kind: NIL, process: NIL, f: NIL, key: 0, value: 0, time: NO_TIME }
    }
}

/// Where the reader stands among the events.
#[derive(Clone, Copy, Default)]
struct Frame {
    /// The bracket that ends the vector or list around them.
    close: Option<u8>,
    is_first: bool,
}

#[derive(Default)]
struct Reader {
    log: Log,
    /// Each process's open operations. Only events that name no process can have several.
    open: FxHashMap<Id, usize>,
    anonymous: Vec<usize>,
    has_events: bool,
    lower_case: FxHashMap<Id, Id>,
}

impl Log {
    /// Reads a Jepsen history: EDN, JSON, JSON Lines or a console log, gzipped or not.
    ///
    /// # Errors
    /// If it is empty or malformed. The error gives `name`, the line and the cause.
    pub fn read(name: &str, input: impl Read) -> Result<Log, Error> {
        let mut reader = Reader::default();
        let read = Source::new(input).and_then(|mut source| reader.read(&mut source));
        read.map_err(|malformed| malformed.in_file(name))?;
        Ok(reader.log)
    }
}

impl Reader {
    fn read(&mut self, source: &mut Source) -> Result<(), Malformed> {
        let start = loop {
            let is_blank =
                |byte: &&u8| byte.is_ascii_whitespace() || b"\xef\xbb\xbf".contains(byte);
            let start: Vec<u8> =
                source.bytes.iter().filter(|b| !is_blank(b)).take(3).copied().collect();
            if start.len() == 3 || source.is_last {
                break start;
            }
            source.refill()?;
        };
        self.log.is_json = matches!(start[..], [b'{', b'"', ..] | [b'[', b'{', b'"']);
        match start.first() {
            None => return Err(Malformed::at(1, "the file is empty")),
            _ if self.log.is_json => self.read_maps::<true>(source)?,
            Some(b'{' | b'[' | b'(' | b';' | b'#' | b',') => self.read_maps::<false>(source)?,
            _ => self.read_console(source)?,
        }
        if self.has_events { Ok(()) } else { Err(Malformed::at(1, "the history is empty")) }
    }

    fn read_maps<const JSON: bool>(&mut self, source: &mut Source) -> Result<(), Malformed> {
        let mut frame = Frame::default();
        loop {
            let mark = self.log.tape.tokens.len();
            let Source { ref bytes, at, line, is_last, .. } = *source;
            let mut parser = Parser::<JSON> { bytes, at, line, is_last, tape: &mut self.log.tape };
            let is_over = matches!(parser.next(0), Err(Flaw::Short)) && parser.at == bytes.len();
            let began = parser.line;
            if is_over && is_last && frame.close.is_none() {
                return Ok(());
            }
            (parser.at, parser.line) = (at, line);
            match parser.step(frame) {
                Ok((next, record)) => {
                    (source.at, source.line, frame) = (parser.at, parser.line, next);
                    if let Some(record) = record {
                        self.add(&record, mark)
                            .map_err(|cause| Malformed::at(record.line, cause))?;
                    }
                }
                Err(Flaw::Bad(cause)) => return Err(Malformed::at(parser.line, cause)),
                Err(Flaw::Short) if is_last => {
                    let cause = match frame.close.filter(|_| is_over) {
                        Some(close) => {
                            format!("the file ends before its closing `{}`", close as char)
                        }
                        None => "the file ends in the middle of this event".to_owned(),
                    };
                    return Err(Malformed::at(began, format!("{cause}; is it truncated?")));
                }
                Err(Flaw::Short) => {
                    self.log.tape.tokens.truncate(mark);
                    source.refill()?;
                }
            }
        }
    }

    /// Lines such as `INFO  jepsen.util - 3 :invoke :cas [1 4]`, or just what follows the dash.
    fn read_console(&mut self, source: &mut Source) -> Result<(), Malformed> {
        let mut is_in_message = false;
        while let Some((line, bytes)) = source.next_line()? {
            let text = String::from_utf8_lossy(bytes);
            let text = text.trim();
            let event = text.split_once("jepsen.util").map_or(text, |(_, event)| event);
            let event = event.trim_start_matches([' ', '\t', '-', ':']);
            let mut words = event.split_ascii_whitespace();
            let process = words.next().unwrap_or("");
            let is_nemesis = process.eq_ignore_ascii_case("nemesis");
            let is_client = process.parse::<i64>().is_ok();
            if is_nemesis || is_client && words.next().is_none_or(|word| word.starts_with(':')) {
                (self.has_events, is_in_message) = (true, is_nemesis);
                let mark = self.log.tape.tokens.len();
                if is_client {
                    let record = console_record(event, line, &mut self.log.tape);
                    record
                        .and_then(|it| self.add(&it, mark))
                        .map_err(|e| Malformed::at(line, e))?;
                }
                continue;
            }
            let levels = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];
            let mut words = text.split_ascii_whitespace().take(4);
            if words.any(|word| levels.contains(&word)) {
                is_in_message = text.contains(" - ") && !process.is_empty();
            }
            if !is_in_message && !text.is_empty() {
                let start: String = text.chars().take(40).collect();
                let cause = format!("`{start}` is not EDN, JSON, or a whole line of a Jepsen log");
                return Err(Malformed::at(line, cause));
            }
        }
        Ok(())
    }

    /// A name as a lower-case keyword, however it was spelt.
    fn name(&mut self, id: Id) -> Id {
        let tape = &mut self.log.tape;
        *self.lower_case.entry(id).or_insert_with(|| match tape.atom(id).and_then(Value::as_str) {
            Some(name) => {
                let name = name.trim_start_matches(':').to_lowercase();
                tape.word(Spelling::Keyword, name.as_bytes())
            }
            None => id,
        })
    }

    fn add(&mut self, record: &Record, mark: usize) -> Result<(), String> {
        self.has_events = true;
        let (kind, f) = (self.name(record.kind), self.name(record.f));
        let Record { line, process, key, value, time, .. } = *record;
        let log = &mut self.log;
        let process_name = log.tape.atom(process).and_then(Value::as_str);
        if process_name
            .is_some_and(|name| name.trim_start_matches(':').eq_ignore_ascii_case("nemesis"))
        {
            log.tape.tokens.truncate(mark);
            return Ok(());
        }
        if log.tape.is_full() || log.events > 1 << 29 {
            return Err(
                "the history is over the limit of 2^29 events or 2^28 distinct values".into()
            );
        }
        let status = match log.tape.atom(kind).and_then(Value::as_str) {
            Some("invoke") => {
                let op = log.begin(process, f, value, line, time);
                log.entries[op].key = key;
                if process == NIL {
                    self.anonymous.push(op);
                } else if let Some(earlier) = self.open.insert(process, op) {
                    let (who, place) =
                        (log.who(&log.entries[op]), log.place(&log.entries[earlier]));
                    return Err(format!(
                        "{who} invokes an operation while its last ({place}) is open"
                    ));
                }
                return Ok(());
            }
            Some("ok") => Status::Ok,
            Some("fail") => Status::Fail,
            Some("info") => Status::Info,
            _ if kind == NIL => return Err("the event has no `type`".to_owned()),
            _ => {
                let kind = brief(&log.tape.scalar(kind));
                return Err(format!("the type {kind} is not invoke, ok, fail or info"));
            }
        };
        let op = if process == NIL {
            let open = || self.anonymous.iter().map(|&op| &log.entries[op]);
            let written = log.at(value).to_value();
            let same = open().position(|it| it.f == f && log.at(it.input).to_value() == written);
            same.or_else(|| open().position(|it| it.f == f)).map(|at| self.anonymous.remove(at))
        } else {
            self.open.remove(&process)
        };
        let Some(op) = op else {
            // Jepsen numbers its clients, and whatever else it logs is no operation.
            return match (status, process_name) {
                (Status::Info, Some(_)) => Ok(()),
                _ => Err("a completion with no invocation".to_owned()),
            };
        };
        let entry = log.entries[op];
        if f != entry.f && f != NIL && entry.f != NIL {
            let (f, invoked) = (brief(&log.tape.scalar(f)), log.phrase(&entry));
            return Err(format!(
                "a completion of {f} with no invocation: what is open is {invoked}"
            ));
        }
        log.entries[op].f = if f == NIL { entry.f } else { f };
        log.entries[op].key = if entry.key == 0 { key } else { entry.key };
        log.finish(op, status, value, line, time);
        Ok(())
    }
}

fn console_record(event: &str, line: u32, tape: &mut Tape) -> Result<Record, String> {
    let mut parser = Parser::<false> { bytes: event.as_bytes(), at: 0, line, is_last: true, tape };
    let mut fields = || {
        let (process, kind, f) = (parser.scalar()?, parser.scalar()?, parser.scalar()?);
        Ok(Record { process, kind, f, value: parser.kept()?, ..Record::new(line) })
    };
    fields().map_err(|flaw| match flaw {
        Flaw::Short => "the line ends before its process, type, function and value do".to_owned(),
        Flaw::Bad(cause) => cause.into(),
    })
}

impl<const JSON: bool> Parser<'_, JSON> {
    /// Reads one event, or a bracket around the events.
    fn step(&mut self, frame: Frame) -> Result<(Frame, Option<Record>), Flaw> {
        if let Some(close) = frame.close
            && !self.has_item(close, frame.is_first, 0)?
        {
            return Ok((Frame::default(), None));
        }
        if self.next(0)? == b'#' && !JSON {
            self.word()?;
        }
        let close = match self.next(0)? {
            b'{' => return Ok((Frame { is_first: false, ..frame }, Some(self.record()?))),
            b'[' if frame.close.is_none() => b']',
            b'(' if frame.close.is_none() && !JSON => b')',
            _ => return self.unexpected("an event in braces"),
        };
        self.at += 1;
        Ok((Frame { close: Some(close), is_first: true }, None))
    }

    fn record(&mut self) -> Result<Record, Flaw> {
        let (mut record, mut is_first) = (Record::new(self.line), true);
        self.at += 1;
        while self.has_item(b'}', is_first, 0)? {
            is_first = false;
            let name = match self.peek()? {
                b':' if !JSON => Some(&self.word()?[1..]),
                b'"' => self.plain_string(),
                _ if JSON => return self.unexpected("a field's name"),
                _ => None,
            };
            if name.is_none() {
                self.value::<false>(1)?;
            }
            self.punctuation(b':')?;
            self.field(name.unwrap_or_default(), &mut record)?;
        }
        Ok(record)
    }

    fn field(&mut self, name: &[u8], record: &mut Record) -> Result<(), Flaw> {
        match name {
            b"type" => record.kind = self.scalar()?,
            b"process" => record.process = self.scalar()?,
            b"f" => record.f = self.scalar()?,
            b"value" => record.value = self.kept()?,
            b"key" => record.key = self.kept()?,
            b"time" => match self.peek().map(|_| self.digits())? {
                Some(time) => record.time = time,
                None => self.value::<false>(1)?,
            },
            b"misrule/format" => {
                let format = self.scalar()?;
                if self.tape.scalar(format) > Value::Int(FORMAT) {
                    return bad(
                        "a later release of misrule wrote this history; upgrade to read it",
                    );
                }
            }
            b"Type" | b"TYPE" | b"Process" | b"PROCESS" | b"F" | b"Value" | b"VALUE" | b"Key"
            | b"KEY" => {
                self.field(&name.to_ascii_lowercase(), record)?;
            }
            _ => self.value::<false>(1)?,
        }
        Ok(())
    }

    fn kept(&mut self) -> Result<u32, Flaw> {
        let offset = self.tape.tokens.len() as u32;
        self.value::<true>(1).map(|()| offset)
    }

    /// A value as one token, which takes no room on the tape.
    fn scalar(&mut self) -> Result<Id, Flaw> {
        let offset = self.kept()?;
        let mut token = self.tape.tokens[offset as usize];
        if token >= LIST {
            let text = self.tape.at(offset).to_value().to_string();
            token = self.tape.word(Spelling::Literal, text.as_bytes());
        }
        self.tape.tokens.truncate(offset as usize);
        Ok(token)
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::check::{ModelName, Rules};
    use crate::random::{Choices, Key};

    const EDN: &str = "; a\r\n#a.Op{:process 0, :type :invoke, :f :txn, :value [[:append \"é\\u00e9\" -1] \
        [:r :k nil]], #_ :x :e #{\\] 1.5 (a/b)}}\r\n{:process 0 :type :ok :time 12 :f :txn :value [[:r 1 [2]]]}\n";
    const JSON: &str = r#"{"process":0,"type":"invoke","f":"read","value":{"a":[1e3,null,"\n"]}}
        {"process":0,"type":"ok","f":"read","value":[1, 2]} "#;
    const CONSOLE: &str =
        "INFO jepsen.util - 0 :invoke :cas [1 2]\r\nINFO jepsen.util - 0 :ok :cas [1 2]\r\n";

    #[test]
    fn the_end_of_a_chunk_may_fall_anywhere() {
        for text in [EDN, JSON, CONSOLE] {
            let read = |padding| {
                let log = Log::read("h", (" ".repeat(padding) + text).as_bytes()).unwrap();
                (log.to_edn(), log.entries[0].lines)
            };
            (0..text.len()).for_each(|cut| assert_eq!(read((64 << 10) - cut), read(0), "{cut}"));
        }
    }

    #[test]
    fn no_mutation_panics() {
        let mut accepted = 0;
        for seed in 0..30_000 {
            let draw = |what, bound| Choices::new(seed).below(Key(what), bound as u64) as usize;
            let mut bytes = [EDN, JSON, CONSOLE][draw(0, 3)].as_bytes().to_vec();
            for edit in 1..2 + draw(1, 3) as u64 {
                let (at, other) = (draw(10 * edit, bytes.len()), draw(10 * edit + 1, bytes.len()));
                match draw(10 * edit + 2, 8) {
                    0 => bytes.truncate(at + 2),
                    1 => bytes[at] = draw(10 * edit + 3, 256) as u8,
                    2 | 3 if bytes.len() > 2 => _ = bytes.remove(at),
                    _ => bytes.insert(at, bytes[other]),
                }
            }
            if let Ok(log) = Log::read("h", &bytes[..]) {
                let model = ModelName::value_variants()[draw(2, ModelName::value_variants().len())];
                accepted += u32::from(Rules::new(model).judge("h", &log).is_ok());
            }
        }
        assert!(accepted > 100, "{accepted}");
    }

    #[test]
    fn an_endless_record_is_refused() {
        let endless = b"{:value \"".chain(std::io::repeat(b'a'));
        assert!(Log::read("h", endless).unwrap_err().to_string().contains("limit of 64 MiB"));
    }
}
