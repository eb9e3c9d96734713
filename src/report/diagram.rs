//! The layout of a space-time diagram: a column for each node, and a row for each event in order.

use std::collections::BTreeMap;

use super::text::printable;
use crate::campaign::Story;
use crate::history::{Event, EventKind};

const ROWS_MAX: usize = 600;
const ROW_HEIGHT: usize = 18;
const LANE_WIDTH: usize = 96;
const MARGIN: usize = 140;

pub(super) struct Diagram {
    pub lanes: Vec<(usize, String)>,
    pub rows: Vec<Row>,
    pub lines: Vec<Line>,
    pub text_x: usize,
    pub height: usize,
    pub omitted: usize,
}

pub(super) struct Row {
    pub x: Option<usize>,
    pub y: usize,
    pub time: String,
    pub text: String,
    pub class: &'static str,
}

/// A message, or a stretch of a lane in which its node is out.
pub(super) struct Line {
    pub from: (usize, usize),
    pub to: (usize, usize),
    pub class: &'static str,
}

/// All events if they fit; otherwise the witness, the faults on nodes, and what led up to the witness.
fn shown(story: &Story) -> Vec<usize> {
    let events = &story.history.events;
    let is_landmark = |event: &Event| {
        matches!(
            event.kind,
            EventKind::Crash { .. }
                | EventKind::Start
                | EventKind::Pause
                | EventKind::Resume
                | EventKind::Heal
        )
    };
    let landmarks =
        (0..events.len()).filter(|&index| is_landmark(&events[index])).take(ROWS_MAX / 4);
    let end = story.witness.last().map_or(0, |last| last + 20).max(ROWS_MAX).min(events.len());
    let mut shown: Vec<_> =
        (end.saturating_sub(ROWS_MAX)..end).chain(landmarks).chain(story.witness.clone()).collect();
    shown.sort_unstable();
    shown.dedup();
    shown
}

impl Diagram {
    pub fn of(story: &Story) -> Diagram {
        let history = &story.history;
        let lane_x = |index: usize| MARGIN + index * LANE_WIDTH;
        let shown = shown(story);
        let height = (shown.len() + 2) * ROW_HEIGHT;
        let (mut rows, mut lines) = (Vec::new(), Vec::new());
        let (mut sends, mut outages) = (BTreeMap::new(), BTreeMap::new());
        for (row, &index) in shown.iter().enumerate() {
            let Event { time, node, kind } = &history.events[index];
            let (x, y) =
                (node.map(|node| lane_x(node.index())), (row + 2) * ROW_HEIGHT - ROW_HEIGHT / 2);
            let to = (x.unwrap_or(0), y);
            let mut line = |from: Option<(usize, usize)>, class| {
                lines.extend(from.map(|from| Line { from, to, class }))
            };
            match kind {
                EventKind::Send { id, .. } => _ = sends.insert(*id, to),
                EventKind::Receive { id, .. } => line(sends.get(id).copied(), "message"),
                EventKind::Lost { id, .. } => line(sends.get(id).copied(), "lost"),
                EventKind::Crash { .. } => _ = outages.insert((x, "down"), to),
                EventKind::Pause => _ = outages.insert((x, "paused"), to),
                EventKind::Start => line(outages.remove(&(x, "down")), "down"),
                EventKind::Resume => line(outages.remove(&(x, "paused")), "paused"),
                _ => {}
            }
            let class = match kind {
                _ if story.witness.contains(&index) => "witness",
                EventKind::Fault { .. }
                | EventKind::Repair(_)
                | EventKind::Heal
                | EventKind::Lost { .. } => "fault",
                EventKind::Crash { .. } | EventKind::Pause | EventKind::Clock { .. } => "fault",
                _ => "plain",
            };
            let text = printable(&format!("{}: {}", history.who(index), history.describe(index)));
            rows.push(Row { x, y, time: time.to_string(), text, class });
        }
        lines.extend(outages.into_iter().map(|((_, class), from)| Line {
            from,
            to: (from.0, height),
            class,
        }));
        let lanes = history
            .roster
            .all()
            .iter()
            .map(|node| (lane_x(node.index()), printable(&history.roster.name(node))));
        let text_x = lane_x(history.roster.len()) - LANE_WIDTH / 2;
        Diagram {
            lanes: lanes.collect(),
            rows,
            lines,
            text_x,
            height,
            omitted: history.events.len() - shown.len(),
        }
    }
}
