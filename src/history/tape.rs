//! Values packed as four-byte tokens, so that millions of operations fit in memory and compare fast.

use rustc_hash::FxHashMap;

use super::Value;
use super::number::canonical;
use super::read::Origin;

/// Stands for a value: two ids from one [`Ids`] are equal just when their values are.
pub(crate) type Id = u32;

// A token's top three bits say what the rest is: a small number, an index of an atom, or how many
// tokens the collection's items take.
const PAYLOAD: u32 = (1 << 29) - 1;
const ATOM: u32 = 1 << 29;
pub(super) const LIST: u32 = 2 << 29;
pub(super) const MAP: u32 = 3 << 29;
pub(super) const SET: u32 = 4 << 29;
const COMPOUND: u32 = 5 << 29;
/// Its items are a tag and a value.
pub(super) const TAGGED: u32 = 6 << 29;
pub(crate) const NIL: Id = ATOM;
pub(super) const FALSE: Id = ATOM + 1;
pub(super) const TRUE: Id = ATOM + 2;

#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Text,
    Keyword,
    Literal,
}

/// The token at offset 0 is `nil`.
#[derive(Clone, Debug)]
pub(super) struct Tape {
    pub tokens: Vec<u32>,
    atoms: Vec<Value>,
    words: [FxHashMap<Box<[u8]>, Id>; 3],
    numbers: FxHashMap<i64, Id>,
    pub origin: Origin,
}

impl Default for Tape {
    fn default() -> Tape {
        Tape {
            tokens: vec![NIL],
            atoms: vec![Value::Nil, Value::Bool(false), Value::Bool(true)],
            words: Default::default(),
            numbers: FxHashMap::default(),
            origin: Origin::default(),
        }
    }
}

impl Tape {
    /// Whether offsets or atoms could overflow with one more record.
    pub fn is_full(&self) -> bool {
        self.tokens.len() > 3 << 30 || self.atoms.len() > 1 << 28
    }

    #[inline]
    pub fn number(&mut self, number: i64) -> Id {
        if (0..=i64::from(PAYLOAD)).contains(&number) {
            return number as Id;
        }
        *self.numbers.entry(number).or_insert_with(|| {
            self.atoms.push(Value::Int(number));
            ATOM | (self.atoms.len() - 1) as u32
        })
    }

    /// Bytes that are not UTF-8 are read as Windows-1252.
    #[inline]
    pub fn word(&mut self, spelling: Spelling, bytes: &[u8]) -> Id {
        match self.words[spelling as usize].get(bytes) {
            Some(id) => *id,
            None => self.new_word(spelling, bytes),
        }
    }

    /// A symbol, or a number that is no `i64`. Each number has one spelling.
    pub fn literal(&mut self, bytes: &[u8]) -> Id {
        let number = str::from_utf8(bytes).ok().and_then(canonical);
        self.word(Spelling::Literal, number.as_ref().map_or(bytes, String::as_bytes))
    }

    /// Puts the keys of the map at `offset` into a namespace, as `#:space{…}` does.
    pub fn qualify(&mut self, offset: u32, space: &str) {
        let keys = self.at(offset).entries().into_iter().flatten();
        for key in keys.map(|(key, _)| key.offset as usize).collect::<Vec<_>>() {
            let (spelling, name) = match self.atom(self.tokens[key]) {
                Some(Value::Keyword(name)) => (Spelling::Keyword, name),
                Some(Value::Literal(name))
                    if name.starts_with(|c: char| c.is_alphabetic() || c == '_') =>
                {
                    (Spelling::Literal, name)
                }
                _ => continue,
            };
            let name = match name.split_once('/') {
                None => format!("{space}/{name}"),
                Some(("_", bare)) => bare.to_owned(),
                Some(_) => continue,
            };
            self.tokens[key] = self.word(spelling, name.as_bytes());
        }
    }

    fn new_word(&mut self, spelling: Spelling, bytes: &[u8]) -> Id {
        let Ok(text) = str::from_utf8(bytes) else {
            let text = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
            return self.word(spelling, text.as_bytes());
        };
        let id = ATOM | self.atoms.len() as u32;
        self.atoms.push(match spelling {
            Spelling::Text => Value::Text(text.into()),
            Spelling::Keyword => Value::Keyword(text.into()),
            Spelling::Literal => Value::Literal(text.into()),
        });
        self.words[spelling as usize].insert(bytes.into(), id);
        id
    }

    /// Begins a collection, to be ended by [`close`](Tape::close).
    #[inline]
    pub fn open(&mut self, shape: u32) -> usize {
        self.tokens.push(shape);
        self.tokens.len() - 1
    }

    #[inline]
    pub fn close(&mut self, start: usize) {
        self.tokens[start] |= (self.tokens.len() - start - 1) as u32;
    }

    /// Appends a value, and gives its offset.
    pub fn push(&mut self, value: &Value) -> u32 {
        let start = self.tokens.len();
        let token = match value {
            Value::Nil => NIL,
            Value::Bool(truth) => [FALSE, TRUE][usize::from(*truth)],
            Value::Int(number) => self.number(*number),
            Value::Text(text) => self.word(Spelling::Text, text.as_bytes()),
            Value::Keyword(text) => self.word(Spelling::Keyword, text.as_bytes()),
            Value::Literal(text) => self.word(Spelling::Literal, text.as_bytes()),
            Value::List(_) => LIST,
            Value::Set(_) => SET,
            Value::Map(_) => MAP,
        };
        self.open(token);
        match value {
            Value::List(items) | Value::Set(items) => items.iter().for_each(|v| _ = self.push(v)),
            Value::Map(entries) => {
                for v in entries.iter().flat_map(|(k, v)| [k, v]) {
                    self.push(v);
                }
            }
            _ => {}
        }
        self.close(start);
        start as u32
    }

    pub fn at(&self, offset: u32) -> Datum<'_> {
        Datum { tape: self, offset }
    }

    #[inline]
    pub fn atom(&self, token: u32) -> Option<&Value> {
        (token & !PAYLOAD == ATOM).then(|| &self.atoms[(token & PAYLOAD) as usize])
    }

    pub fn scalar(&self, token: u32) -> Value {
        self.atom(token).cloned().unwrap_or(Value::Int(token.into()))
    }
}

/// A value on a tape.
#[derive(Clone, Copy)]
pub(crate) struct Datum<'a> {
    tape: &'a Tape,
    pub offset: u32,
}

impl<'a> Datum<'a> {
    #[inline]
    fn token(self) -> u32 {
        self.tape.tokens[self.offset as usize]
    }

    #[inline]
    fn end(self) -> u32 {
        let token = self.token();
        self.offset + 1 + if token >= LIST { token & PAYLOAD } else { 0 }
    }

    #[inline]
    fn children(self) -> impl Iterator<Item = Datum<'a>> {
        let (mut next, end) = (self.offset + 1, self.end());
        std::iter::from_fn(move || {
            let child = (next < end).then(|| self.tape.at(next))?;
            next = child.end();
            Some(child)
        })
    }

    /// A tag sets a value apart from others, but a model that wants its number or items gets them.
    #[inline]
    fn untagged(mut self) -> Datum<'a> {
        while self.token() >= TAGGED {
            self.offset += 2;
        }
        self
    }

    pub fn is_nil(self) -> bool {
        self.token() == NIL
    }

    pub fn as_int(self) -> Option<i64> {
        let token = self.untagged().token();
        if token <= PAYLOAD { Some(token.into()) } else { self.tape.atom(token)?.as_int() }
    }

    /// The text of a string or keyword.
    #[inline]
    pub fn as_str(self) -> Option<&'a str> {
        self.tape.atom(self.untagged().token())?.as_str()
    }

    /// The items of a list or set. `nil` has none.
    #[inline]
    pub fn items(self) -> Option<impl Iterator<Item = Datum<'a>>> {
        let this = self.untagged();
        (this.is_nil() || matches!(this.token() & !PAYLOAD, LIST | SET)).then(|| this.children())
    }

    /// The items of a list of just `N`.
    #[inline]
    pub fn tuple<const N: usize>(self) -> Option<[Datum<'a>; N]> {
        let this = self.untagged();
        let mut items = (this.token() & !PAYLOAD == LIST).then(|| this.children())?;
        let mut tuple = [self; N];
        for item in &mut tuple {
            *item = items.next()?;
        }
        items.next().is_none().then_some(tuple)
    }

    /// A step of a transaction: `[f key value]`, or `[:r key]` for a read of `nil`.
    #[inline]
    pub fn step(self) -> Option<[Datum<'a>; 3]> {
        self.tuple().or_else(|| {
            let [f, key] = self.tuple()?;
            let is_read = ["r", "read"]
                .iter()
                .any(|it| f.as_str().is_some_and(|f| f.eq_ignore_ascii_case(it)));
            is_read.then_some([f, key, self.tape.at(0)])
        })
    }

    /// The keys and values of a map.
    pub fn entries(self) -> Option<impl Iterator<Item = (Datum<'a>, Datum<'a>)>> {
        let this = self.untagged();
        let mut items = (this.token() & !PAYLOAD == MAP).then(|| this.children())?;
        Some(std::iter::from_fn(move || items.next().zip(items.next())))
    }

    pub fn to_value(self) -> Value {
        match self.token() & !PAYLOAD {
            LIST => Value::List(self.children().map(Datum::to_value).collect()),
            SET => Value::set(self.children().map(Datum::to_value)),
            MAP => Value::map(
                self.entries().into_iter().flatten().map(|(k, v)| (k.to_value(), v.to_value())),
            ),
            TAGGED => {
                let [tag, value] = [1, 2].map(|item| self.tape.at(self.offset + item).to_value());
                Value::Literal(format!("{tag} {value}").into())
            }
            _ => self.tape.scalar(self.token()),
        }
    }
}

/// Gives each value of one tape an [`Id`]. A scalar's is its token.
pub(crate) struct Ids<'a> {
    tape: &'a Tape,
    known: FxHashMap<Value, Id>,
    compounds: Vec<Value>,
}

impl<'a> Ids<'a> {
    pub(super) fn new(tape: &'a Tape) -> Ids<'a> {
        Ids { tape, known: FxHashMap::default(), compounds: Vec::new() }
    }

    #[inline]
    pub fn of(&mut self, datum: Datum) -> Id {
        let token = datum.token();
        if token < LIST { token } else { self.of_value(&datum.to_value()) }
    }

    pub fn of_value(&mut self, value: &Value) -> Id {
        let word = |spelling: Spelling, text: &str| {
            self.tape.words[spelling as usize].get(text.as_bytes()).copied()
        };
        let on_tape = match value {
            Value::Nil => Some(NIL),
            Value::Bool(truth) => Some([FALSE, TRUE][usize::from(*truth)]),
            Value::Int(number) if (0..=i64::from(PAYLOAD)).contains(number) => Some(*number as Id),
            Value::Int(number) => self.tape.numbers.get(number).copied(),
            Value::Text(text) => word(Spelling::Text, text),
            Value::Keyword(text) => word(Spelling::Keyword, text),
            Value::Literal(text) => word(Spelling::Literal, text),
            _ => None,
        };
        on_tape.or_else(|| self.known.get(value).copied()).unwrap_or_else(|| {
            let id = COMPOUND | self.compounds.len() as u32;
            self.compounds.push(value.clone());
            self.known.insert(value.clone(), id);
            id
        })
    }

    /// Replaces `out` with the ids of a list's or set's items. `None` if it is neither, nor `nil`.
    #[inline]
    pub fn of_items(&mut self, datum: Datum, out: &mut Vec<Id>) -> Option<()> {
        let items = datum.items()?;
        let tokens = &self.tape.tokens[datum.offset as usize + 1..datum.end() as usize];
        out.clear();
        if tokens.iter().fold(0, |all, token| all | token) < LIST {
            out.extend_from_slice(tokens);
        } else {
            out.extend(items.map(|item| self.of(item)));
        }
        Some(())
    }

    /// The value in EDN, cut short if it is long.
    pub fn show(&self, id: Id) -> String {
        match id & !PAYLOAD {
            COMPOUND => brief(&self.compounds[(id & PAYLOAD) as usize]),
            _ => brief(&self.tape.scalar(id)),
        }
    }
}

impl Value {
    pub(crate) fn brief(&self) -> String {
        brief(self)
    }
}

/// A value in EDN, without its middle if it is too long for a sentence.
pub(super) fn brief(value: &Value) -> String {
    const KEPT: usize = 60;
    let text: Vec<char> = value.to_string().chars().collect();
    if text.len() > 2 * KEPT + 3 {
        text[..KEPT].iter().chain(&[' ', '…', ' ']).chain(&text[text.len() - KEPT..]).collect()
    } else {
        text.into_iter().collect()
    }
}
