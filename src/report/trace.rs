//! A traced run as the data that the report's script draws.

use rustc_hash::FxHashMap;
use serde::Serialize;
use tracing::level_filters::LevelFilter;

use super::outline::Outline;
use super::picture::Picture;
use super::room::{LINE_CHARS_MAX, kept, stored_bytes};
use super::states::States;
use super::story::story;
use super::{LogFilter, labels};
use crate::history::{Due, Event, EventKind, History, Label, Loss, Provenance, Status, Unlogged};
use crate::results::TracedRun;
use crate::wording::{counted, cut, printable};

/// For a whole page.
const TEXT_BYTES_MAX: usize = 4_000_000;
const STATE_BYTES_MAX: usize = 3_000_000;
const STATE_PART_BYTES_MAX: usize = 400;
/// As many events as stay legible across a wide page, and across a narrow one.
const EVENTS_AT_FIRST: [usize; 2] = [72, 36];
/// How many events before a story the outline may draw on.
const CONTEXT: usize = 20;

/// Its index in the history, time in nanoseconds, node, sort, text, label, partner's index, and a number.
/// Strings are places in [`Trace::strings`], and -1 stands for none.
#[derive(Serialize)]
struct Row(usize, i64, i64, usize, usize, usize, i64, i64);

/// A change of published state: its event, its node, its path, and its new text or -1.
type Change = (usize, i64, usize, i64);

#[derive(Default, Serialize)]
pub(super) struct Trace {
    nodes: Vec<String>,
    strings: Vec<String>,
    rows: Vec<Row>,
    witness: Vec<usize>,
    /// Of the run's events, those with no row included.
    count: usize,
    end: i64,
    provenance: Option<Provenance>,
    pictures: Vec<Picture>,
    /// The events that the diagram opens with, on a wide page and on a narrow one.
    outlines: [Vec<usize>; 2],
    changes: Vec<Change>,
    /// By node, what the rows lack of its output.
    unlogged: Vec<Unlogged>,
    /// How many other events have no row.
    pub omitted: usize,
    /// How many changes of state had no room, and so show only with a later one.
    #[serde(skip)]
    pub changes_put_off: usize,
}

#[derive(Default)]
struct Strings(FxHashMap<String, usize>);

impl Strings {
    fn place(&mut self, text: &str, bytes_max: usize) -> usize {
        let mut bytes = 0;
        let fits = |c: &char| {
            bytes += stored_bytes(*c);
            bytes <= bytes_max
        };
        let whole = printable(text);
        let mut text: String = whole.chars().take_while(fits).collect();
        text.extend((text.len() < whole.len()).then_some('…'));
        let next = self.0.len();
        *self.0.entry(text).or_insert(next)
    }

    fn into_list(self) -> Vec<String> {
        let mut strings: Vec<_> = self.0.into_iter().collect();
        strings.sort_unstable_by_key(|(_, place)| *place);
        strings.into_iter().map(|(text, _)| text).collect()
    }
}

#[derive(Default)]
struct Published<'a> {
    states: States<'a>,
    changes: Vec<Change>,
    /// What those take on the page.
    bytes: usize,
}

impl<'a> Published<'a> {
    fn add(&mut self, (index, node): (usize, i64), event: &'a Event, strings: &mut Strings) {
        for (path, text) in self.states.changes(event) {
            let known = strings.0.len();
            let place = text.as_ref().map(|text| strings.place(text, STATE_PART_BYTES_MAX));
            let new_text = text.filter(|_| strings.0.len() > known);
            self.bytes += 20 + new_text.map_or(0, |text| text.len().min(STATE_PART_BYTES_MAX));
            let place = place.map_or(-1, |place| place as i64);
            self.changes.push((index, node, strings.place(&path, 120), place));
        }
    }
}

/// What opens a span that a later event closes.
#[derive(PartialEq, Eq, Hash)]
enum Opening<'a> {
    Message(u64),
    Operation(usize),
    Work(i64, &'a Label),
    Fault(usize),
    Down(i64),
    Paused(i64),
}

enum Pairing<'a> {
    Alone,
    Opens(Opening<'a>),
    Closes(Opening<'a>),
}

/// The event's sort, its short label, its pairing, and its number.
fn classify(
    history: &History,
    event: usize,
    node: i64,
) -> (&'static str, String, Pairing<'_>, i64) {
    let (kind, caption) = (&history.events[event].kind, || history.caption(event).to_owned());
    use Pairing::{Alone, Closes, Opens};
    let plain = |sort, pairing| (sort, String::new(), pairing, -1);
    match kind {
        EventKind::Send { id, .. } => {
            let is_of_connection = labels::is_of_connection(kind).into();
            ("send", caption(), Opens(Opening::Message(*id)), is_of_connection)
        }
        EventKind::Receive { id, .. } => plain("receive", Closes(Opening::Message(*id))),
        EventKind::Lost { id, why: Loss::Cut, .. } => plain("cut", Closes(Opening::Message(*id))),
        EventKind::Lost { id, .. } => plain("lost", Closes(Opening::Message(*id))),
        EventKind::Crash { .. } => ("crash", "down".into(), Opens(Opening::Down(node)), -1),
        EventKind::Start => plain("restart", Closes(Opening::Down(node))),
        EventKind::Pause => ("pause", "paused".into(), Opens(Opening::Paused(node)), -1),
        EventKind::Resume => plain("resume", Closes(Opening::Paused(node))),
        EventKind::Fault { index, kind, .. } => {
            ("fault", kind.to_string(), Opens(Opening::Fault(*index)), *index as i64)
        }
        EventKind::Repair(index) => plain("repair", Closes(Opening::Fault(*index))),
        EventKind::Heal => ("heal", "healed".into(), Alone, -1),
        EventKind::Clock { error_nanos, drift_ppm } => {
            ("clock", drift_ppm.to_string(), Alone, *error_nanos)
        }
        EventKind::Write(_) => ("write", caption(), Alone, -1),
        EventKind::State(..) | EventKind::View(..) => plain("published", Alone),
        EventKind::Sync(_) => plain("sync", Alone),
        EventKind::Log(line) => ("log", cut(labels::gist(&labels::readable(line)), 40), Alone, -1),
        EventKind::Enter(state) => ("state", state.to_string(), Alone, -1),
        EventKind::Vote(_, vote) => ("fact", format!("votes {vote:?}").to_lowercase(), Alone, -1),
        EventKind::Decide(_, decision) => {
            ("fact", format!("{decision:?}s").to_lowercase(), Alone, -1)
        }
        EventKind::Invoke { op, f, .. } => {
            ("invoke", f.to_string(), Opens(Opening::Operation(*op)), -1)
        }
        EventKind::Complete { op, status, .. } => {
            let outcome = match status {
                Status::Ok => "ok",
                Status::Fail => "failed",
                Status::Info => "unknown",
            };
            ("complete", outcome.into(), Closes(Opening::Operation(*op)), -1)
        }
        EventKind::Begin { work, due } => {
            let due = due.map_or(-1, |(Due::True(due) | Due::Local(due))| due.as_nanos());
            ("begin", history.work(work), Opens(Opening::Work(node, work)), due)
        }
        EventKind::Finish { work, .. } => plain("finish", Closes(Opening::Work(node, work))),
        _ => plain("fact", Alone),
    }
}

fn outlines(traced: &TracedRun) -> [Vec<usize>; 2] {
    let (events, story, outline) = (&traced.history.events, story(traced), Outline::of(traced));
    let filter = LogFilter::up_to(LevelFilter::INFO);
    // A story that has a middle needs little of what came before or after.
    let stretch = match story[..] {
        [first, _, .., last] => first.saturating_sub(CONTEXT)..last + CONTEXT / 2,
        _ => 0..events.len(),
    };
    let is_drawn = |event: usize| match &events[event].kind {
        _ if traced.witness.binary_search(&event).is_ok() => true,
        _ if !stretch.contains(&event) && !outline.stands_out(event) => false,
        EventKind::Log(line) => filter.admits(line),
        kind => !matches!(kind, EventKind::State(..)) && !labels::is_of_connection(kind),
    };
    EVENTS_AT_FIRST.map(|room| {
        let chosen = outline.choose(room, 0, |event| events.len() <= room || is_drawn(event));
        [chosen, story.clone()].concat()
    })
}

impl Trace {
    /// One of `traces` traces that share a page.
    pub fn of(traced: &TracedRun, traces: usize) -> Trace {
        let (history, witness) = (&traced.history, &traced.witness);
        let (mut kept, outlines) = (kept(traced, traces), outlines(traced));
        for event in outlines.iter().flatten() {
            kept[*event] = true;
        }
        let pictures = Picture::of(traced);
        Trace { pictures, outlines, ..Trace::of_events(history, witness, &kept, traces) }
    }

    /// Only these events.
    pub fn excerpt(history: &History, witness: &[usize], events: &[usize]) -> Trace {
        let mut kept = vec![false; history.events.len()];
        for event in events {
            kept[*event] = true;
        }
        Trace { changes: Vec::new(), ..Trace::of_events(history, witness, &kept, 1) }
    }

    fn of_events(history: &History, witness: &[usize], kept: &[bool], traces: usize) -> Trace {
        let count = kept.iter().filter(|is_kept| **is_kept).count();
        let bytes_max = (TEXT_BYTES_MAX / traces / count.max(1)).clamp(36, 500);
        let (mut strings, mut open) = (Strings::default(), FxHashMap::default());
        let (mut trace, mut published) = (Trace::empty(history, witness), Published::default());
        // By node, since the last of its lines that is kept.
        let mut lines_skipped = FxHashMap::<i64, i64>::default();
        for (index, event) in history.events.iter().enumerate() {
            let node = event.node.map_or(-1, |node| node.index() as i64);
            if !kept[index] {
                trace.leave_out(event);
                if matches!(event.kind, EventKind::Log(_)) {
                    *lines_skipped.entry(node).or_default() += 1;
                }
                continue;
            }
            let (sort, label, pairing, mut number) = classify(history, index, node);
            let mut partner = -1;
            match pairing {
                Pairing::Opens(opening) => _ = open.insert(opening, index as i64),
                Pairing::Closes(opening) => partner = open.get(&opening).copied().unwrap_or(-1),
                Pairing::Alone => {}
            }
            let is_vital = sort == "fault" || witness.binary_search(&index).is_ok();
            // The room is spent evenly over the run, with a head start.
            let room = STATE_BYTES_MAX / traces / 8 * (1 + 7 * trace.rows.len() / count);
            if sort == "published" && published.bytes > room && !is_vital {
                trace.changes_put_off += 1;
            } else {
                published.add((index, node), event, &mut strings);
            }
            let text = if let EventKind::Log(line) = &event.kind {
                number = lines_skipped.remove(&node).unwrap_or(0);
                trace.place_line(event, line, &mut strings)
            } else {
                strings.place(&history.describe(index), if is_vital { 500 } else { bytes_max })
            };
            let (sort, label) = (strings.place(sort, 20), strings.place(&label, 24));
            let time = event.time.as_nanos();
            trace.rows.push(Row(index, time, node, sort, text, label, partner, number));
        }
        if trace.omitted > 0 {
            trace.end = trace.rows.last().map_or(0, |row| row.1);
        }
        Trace { strings: strings.into_list(), changes: published.changes, ..trace }
    }

    fn empty(history: &History, witness: &[usize]) -> Trace {
        let names = history.roster.all().iter().map(|node| printable(&history.roster.name(node)));
        let mut unlogged = history.margin.unlogged.clone();
        unlogged.resize(history.roster.len(), Unlogged::default());
        Trace {
            nodes: names.collect(),
            witness: witness.to_vec(),
            count: history.events.len(),
            end: history.end.as_nanos(),
            provenance: history.margin.provenance.clone(),
            unlogged,
            ..Trace::default()
        }
    }

    fn leave_out(&mut self, event: &Event) {
        match (&event.kind, event.node) {
            (EventKind::Log(_), Some(node)) => self.unlogged[node.index()].lines_left_out += 1,
            _ => self.omitted += 1,
        }
    }

    fn place_line(&mut self, event: &Event, line: &str, strings: &mut Strings) -> usize {
        let shown = cut(line, LINE_CHARS_MAX);
        if let Some(node) = event.node.filter(|_| shown != line) {
            self.unlogged[node.index()].lines_cut += 1;
        }
        strings.place(&labels::readable(&shown), usize::MAX)
    }

    /// What the page lacks of the nodes' output, if anything.
    pub fn output_left_out(&self) -> Option<String> {
        const NODES_NAMED: usize = 5;
        let lapse = |(name, unlogged): (&String, &Unlogged)| {
            let counts = [(unlogged.lines_left_out, "left out"), (unlogged.lines_cut, "cut short")];
            let counts = counts.into_iter().filter(|(count, _)| *count > 0);
            let counts: Vec<_> =
                counts.map(|(count, fate)| format!("{} {fate}", counted(count, "line"))).collect();
            (!counts.is_empty()).then(|| format!("{name} has {}", counts.join(" and ")))
        };
        let mut lapses: Vec<_> = self.nodes.iter().zip(&self.unlogged).filter_map(lapse).collect();
        if lapses.len() > NODES_NAMED {
            let others = counted(lapses.split_off(NODES_NAMED).len(), "other node");
            lapses.push(format!("and so on at {others}"));
        }
        (!lapses.is_empty()).then(|| lapses.join("; "))
    }

    /// JSON that is safe inside a `<script>` element, which only a `<` could end.
    pub fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default().replace('<', "\\u003c")
    }
}
