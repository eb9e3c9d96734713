//! Reads a Jepsen history, in whichever format it is.

use std::io::Read;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use super::console::is_json_log;
use super::pairing::Reader;
use super::record::Frame;
use super::source::{Malformed, Source};
use super::syntax::{Flaw, Parser};
use super::tape::Datum;
use super::{Entry, Log};
use crate::Error;

/// What a store folder may hold its history in, the most complete first.
const STORED: [&str; 5] =
    ["history.edn", "history.jsonl", "history.json", "history.txt", "jepsen.log"];

/// What the reader learnt about a file, beside its operations.
#[derive(Clone, Debug, Default)]
pub(super) struct Origin {
    /// Whether it has completions only, so that nothing is known of real time.
    pub lacks_invocations: bool,
    /// Whether its times gave the order of its events.
    pub is_sorted_by_time: bool,
    pub warnings: Vec<String>,
    /// Where each completion's `:rebalance-log` is on the tape, by where its value is. Few have one.
    pub rebalance_logs: FxHashMap<u32, u32>,
}

impl Log {
    /// Reads a Jepsen history: EDN, JSON, JSON Lines or a console log, gzipped or not.
    ///
    /// Where its times or indexes contradict the order of its events, they give the order.
    ///
    /// # Errors
    /// If it is empty or malformed. The error gives `name`, the line and the cause.
    pub fn read(name: &str, mut input: impl Read) -> Result<Log, Error> {
        Reader::default().read(&mut input).map_err(|malformed| malformed.in_file(name))
    }

    /// Like [`read`](Log::read), but position alone gives the order of the events.
    ///
    /// # Errors
    /// As for `read`.
    pub fn read_in_file_order(name: &str, mut input: impl Read) -> Result<Log, Error> {
        let mut reader = Reader::default();
        reader.stamps.are_ignored = true;
        reader.read(&mut input).map_err(|malformed| malformed.in_file(name))
    }

    /// What [`read`](Log::read) passed over or rearranged, in words.
    pub fn warnings(&self) -> &[String] {
        &self.tape.origin.warnings
    }

    pub(crate) fn lacks_invocations(&self) -> bool {
        self.tape.origin.lacks_invocations
    }

    /// The changes to a Kafka consumer's keys during the operation, or `nil`.
    pub(crate) fn rebalance_log(&self, entry: &Entry) -> Datum<'_> {
        self.at(self.tape.origin.rebalance_logs.get(&entry.output).copied().unwrap_or(0))
    }

    /// The history in one of Jepsen's store folders, or in its `latest`. Any other path stands for itself.
    pub(crate) fn locate(path: &Path) -> Result<PathBuf, Error> {
        if !path.is_dir() {
            return Ok(path.to_owned());
        }
        let within = |folder: PathBuf| {
            let names = STORED.iter().flat_map(|name| [(*name).to_owned(), format!("{name}.gz")]);
            names.map(|name| folder.join(name)).find(|file| file.is_file())
        };
        within(path.to_owned()).or_else(|| within(path.join("latest"))).ok_or_else(|| {
            Error::in_file(path, format!("the folder holds none of {}", STORED.join(", ")))
        })
    }
}

impl Reader {
    fn read(mut self, input: &mut dyn Read) -> Result<Log, Malformed> {
        let source = &mut Source::new(input)?;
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
        match start[..] {
            [] => return Err(Malformed::at(1, "the file is empty")),
            _ if self.log.is_json && is_json_log(&source.bytes) => self.read_console(source)?,
            _ if self.log.is_json => self.read_maps::<true>(source)?,
            // A log's lines may begin with a time or a thread in brackets.
            [b'[', next, ..] if next.is_ascii_alphanumeric() => self.read_console(source)?,
            [b'{' | b'[' | b'(' | b';' | b'#' | b',', ..] => self.read_maps::<false>(source)?,
            _ => self.read_console(source)?,
        }
        self.finish()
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
                        self.add(&record, mark)?;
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
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::check::{ModelName, Rules};
    use crate::random::{Choices, Key};

    const EDN: &str = "; a\r\n#a.Op{:process 0, :type :invoke, :f :txn, :value [[:append \"é\\u00e9\" -1] \
        [:r :k nil]], #_ :x :e #{\\] 1.5 (a/b)} :r #\"\\d\\\"\" :o #<A #<b> c>, \
        :m ^:a @(b) :c [B, :k :a b c, :d {:a #, ...}}\r\n{:process 0 :type :ok :time 12 :f :txn :value [[:r 1 [2]]]}\n";
    const JSON: &str = r#"{"process":0,"type":"invoke","f":"read","value":{"a":[1e3,null,"\n"]}}
        {"process":0,"type":"ok","f":"read","value":[1, 2]} "#;
    const CONSOLE: &str = "INFO jepsen.util - 0 :invoke :cas [1 2]\r\nWARN [a] b.c: d\n {7\n\
        1 INFO [a] jepsen.print: 0\t:ok\t:cas\t[1 2]\tan\n error\r\n";
    const SPANS: &str = r#"[{"ClientId":1,"Input":{"Op":1,"Key":"k","Value":"a"},"Call":3.5,"Return":9},
        {"client":2,"f":"get","key":"k","output":"a","call":"1970-01-01T00:00:01.5+01:00"}]"#;
    const UNSORTED: &str = "{:process 0 :type :invoke :f :send :index 2 :time 5 :value [[:send 1 2]]}\n\
        {:process 1 :type :invoke :f :read :index 0 :time 1}\n\
        {:process 1 :type :ok :f :read :index 1 :time 2 :value #:a{:b 1.50M, 2 #c/d [1e3]}}";
    const SAMPLES: [&str; 5] = [EDN, JSON, CONSOLE, SPANS, UNSORTED];
    const JSON_LOG: &str = r#"{"message":"0\t:invoke\t:read\tnil","logger_name":"jepsen.util"}
        {"message":"0\t:info\t:read\tnil\tan\nerror","logger_name":"jepsen.util"}"#;

    #[test]
    fn the_end_of_a_chunk_may_fall_anywhere() {
        for text in SAMPLES {
            let read = |padding| {
                let log = Log::read("h", (" ".repeat(padding) + text).as_bytes()).unwrap();
                (log.to_edn(), log.entries[0].lines)
            };
            for cut in 0..text.len() {
                assert_eq!(read((64 << 10) - cut), read(0), "{cut}");
            }
        }
    }

    #[test]
    fn no_mutation_panics() {
        let mut accepted = 0;
        for seed in 0..30_000 {
            let draw = |what, bound| Choices::new(seed).below(Key(what), bound as u64) as usize;
            let sample = SAMPLES.get(draw(0, SAMPLES.len() + 1)).unwrap_or(&JSON_LOG);
            let mut bytes = sample.as_bytes().to_vec();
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
