//! A window on a history file, whatever its compression and encoding.

use std::io::{self, Cursor, Read};

use encoding_rs::{Decoder, Encoding, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

pub(super) const RECORD_BYTES_MAX: usize = 64 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// Why a history cannot be read, and on which line, or 0 for the whole file.
#[derive(Debug)]
pub(crate) struct Malformed {
    pub line: u32,
    pub cause: String,
}

impl Malformed {
    pub fn at(line: u32, cause: impl ToString) -> Malformed {
        Malformed { line, cause: cause.to_string() }
    }

    pub fn in_file(self, name: &str) -> crate::Error {
        crate::Error::Input(match self.line {
            0 => format!("{name}: {}", self.cause),
            line => format!("{name}:{line}: {}", self.cause),
        })
    }
}

pub(crate) struct Source<'a> {
    reader: Box<dyn Read + 'a>,
    utf16: Option<Decoder>,
    /// UTF-8 or Windows-1252. What lies before `at` is done with.
    pub(super) bytes: Vec<u8>,
    pub(super) at: usize,
    pub(super) line: u32,
    pub(super) is_last: bool,
}

fn sniff<'a>(mut reader: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    reader.by_ref().take(2).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

impl<'a> Source<'a> {
    pub fn new(reader: impl Read + 'a) -> Result<Source<'a>, Malformed> {
        let sniffed = sniff(reader).and_then(|(start, reader)| match start[..] {
            [0x1f, 0x8b] => sniff(MultiGzDecoder::new(reader)),
            _ => Ok((start, reader)),
        });
        let (start, reader) = sniffed.map_err(|cause| Malformed::at(0, cause))?;
        let utf16 = match start[..] {
            [0xff, 0xfe] | [1..=255, 0] => Some(UTF_16LE),
            [0xfe, 0xff] | [0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let utf16 = utf16.map(Encoding::new_decoder);
        Ok(Source { reader, utf16, bytes: Vec::new(), at: 0, line: 1, is_last: false })
    }

    /// At least doubles what is left to read, so that a long record is parsed only a few times.
    pub(super) fn refill(&mut self) -> Result<(), Malformed> {
        self.bytes.drain(..std::mem::take(&mut self.at));
        let kept = self.bytes.len();
        if kept > RECORD_BYTES_MAX {
            let limit = RECORD_BYTES_MAX >> 20;
            return Err(Malformed::at(
                self.line,
                format!("a record is over the limit of {limit} MiB"),
            ));
        }
        let wanted = kept.min(RECORD_BYTES_MAX - kept).max(CHUNK_BYTES);
        self.bytes.reserve(wanted);
        let count = self.reader.by_ref().take(wanted as u64).read_to_end(&mut self.bytes);
        let lines = || self.bytes.iter().filter(|&&byte| byte == b'\n').count() as u32;
        let count =
            count.map_err(|cause| Malformed::at(self.line.saturating_add(lines()), cause))?;
        self.is_last = count < wanted;
        if let Some(decoder) = &mut self.utf16 {
            let mut text = String::with_capacity(2 * count + 16);
            let _ = decoder.decode_to_string(&self.bytes.split_off(kept), &mut text, self.is_last);
            self.bytes.extend(text.bytes());
        }
        Ok(())
    }

    /// The next line, with its number and without its ending.
    pub fn next_line(&mut self) -> Result<Option<(u32, &[u8])>, Malformed> {
        let (length, ending) = loop {
            let rest = &self.bytes[self.at..];
            match rest.iter().position(|byte| matches!(byte, b'\n' | b'\r')) {
                Some(end) if end + 1 < rest.len() || self.is_last => {
                    break (end, if rest[end..].starts_with(b"\r\n") { 2 } else { 1 });
                }
                _ if !self.is_last => self.refill()?,
                _ if rest.is_empty() => return Ok(None),
                _ => break (rest.len(), 0),
            }
        };
        let (number, line) = (self.line, &self.bytes[self.at..self.at + length]);
        (self.at, self.line) = (self.at + length + ending, number.saturating_add(1));
        Ok(Some((number, line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line))))
    }
}
