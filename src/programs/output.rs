//! What any process tells the harness, on either front end: its output, its assertions, and its end.

use std::collections::BTreeMap;

use super::assertions::{ASSERTIONS_VARIABLE, Assertion, read_assertion, says_set_up};
use crate::NodeId;
use crate::history::Unlogged;
use crate::kernel::{Channel, Demise, Kernel, Line};
use crate::sim::{Panic, Record, Simulation};
use crate::wording::{LINE_BREAK, cut};

const LINE_CHARS_MAX: usize = 2_000;
/// Of output in a trace, where each line costs about a hundred bytes more than its text. Past this, a
/// node is still heard until it has had its own share.
const TRACED_BYTES_MAX: usize = 64 << 20;
/// So many bytes of output take about as long to read as a step of the simulator does.
const BYTES_A_STEP: u64 = 64;

pub(crate) struct Output {
    simulation: Simulation,
    situations: BTreeMap<String, bool>,
    /// The first assertion that was false.
    pub(super) broken: Option<String>,
    /// Whether a program has said `setup_complete`.
    pub(super) is_set_up: bool,
    excused_deaths: Vec<String>,
    taken_bytes: u64,
    traced_bytes: usize,
    /// By node, its part of those.
    own_bytes: Vec<usize>,
    unlogged: Vec<Unlogged>,
}

impl Output {
    pub fn new(simulation: &Simulation) -> Output {
        Output {
            simulation: simulation.clone(),
            situations: BTreeMap::new(),
            broken: None,
            is_set_up: false,
            excused_deaths: Vec::new(),
            taken_bytes: 0,
            traced_bytes: 0,
            own_bytes: vec![0; simulation.roster().len()],
            unlogged: vec![Unlogged::default(); simulation.roster().len()],
        }
    }

    pub fn take_line(&mut self, line: &Line) {
        let Line { node, ref text, .. } = *line;
        self.taken_bytes += text.len() as u64;
        if line.channel != Channel::Assertions {
            self.simulation.cover_line(node, text);
            return self.trace(node, text);
        }
        match read_assertion(text) {
            Ok(Some(assertion)) => self.judge(node, assertion),
            Ok(None) => self.is_set_up |= says_set_up(text),
            Err(cause) => self.simulation.give_up(format!(
                "{} wrote a line to ${ASSERTIONS_VARIABLE} that is no assertion ({cause}): {}",
                self.simulation.roster().name(node),
                cut(text, 200)
            )),
        }
    }

    /// Two runs that print different things are not the same.
    pub fn digest_line(&self, line: &Line) {
        self.simulation.digest_text(line.node, [&*line.text].into_iter());
    }

    fn trace(&mut self, node: NodeId, text: &str) {
        let share = TRACED_BYTES_MAX / self.own_bytes.len();
        let (own_bytes, unlogged) =
            (&mut self.own_bytes[node.index()], &mut self.unlogged[node.index()]);
        if self.traced_bytes > TRACED_BYTES_MAX && *own_bytes > share {
            if unlogged.lines_left_out == 0 {
                let note = "(the trace has no room for any more of its output)";
                self.simulation.log(node, || note.to_owned());
            }
            unlogged.lines_left_out += 1;
            return;
        }
        let bytes = 100 + text.len().min(LINE_CHARS_MAX);
        self.traced_bytes += bytes;
        *own_bytes += bytes;
        let is_cut = text.len() > LINE_CHARS_MAX && text.chars().nth(LINE_CHARS_MAX).is_some();
        unlogged.lines_cut += u64::from(is_cut);
        self.simulation.log(node, || cut(text, LINE_CHARS_MAX));
    }

    fn judge(&mut self, node: NodeId, assertion: Assertion) {
        let Assertion { message, is_reached, is_true, details } = assertion;
        if let Some(is_reached) = is_reached {
            *self.situations.entry(message.clone()).or_default() |= is_reached;
        }
        if let Some(is_true) = is_true {
            self.simulation.assert(node, &message, is_true, || cut(&details, LINE_CHARS_MAX));
            if !is_true {
                self.broken.get_or_insert(message);
            }
        }
    }

    pub fn take_displacement(&self, node: NodeId, path: &str) {
        let name = self.simulation.roster().name(node);
        self.simulation
            .give_up(format!("{name} put another file in the place of {path}; only append to it"));
    }

    fn role_of(&self, node: NodeId) -> &str {
        let mut roles = self.simulation.roster().roles();
        roles.find(|(_, group)| group.contains(node)).map_or("", |(name, _)| name)
    }

    /// The process should not have ended, and `what` says how it did. That fails the run, unless a disk
    /// error excuses it; the node then goes down as in a crash, if it `was_vital`.
    pub fn take_failure(
        &mut self,
        kernel: &mut Kernel,
        demise: &Demise,
        (what, stacks): (&str, &str),
        was_vital: bool,
    ) {
        let (Demise { node, death, .. }, role) = (*demise, self.role_of(demise.node));
        if !demise.follows_disk_error {
            let place = format!("the end of a `{role}` process");
            let message = format!("{what}{}{stacks}", ending_of(kernel, node));
            return self.simulation.fail(node, Panic { place, message, runtime: None });
        }
        self.excused_deaths.push(format!("a `{role}` process {death}"));
        self.simulation.log(node, || format!("({what}, which its disk's error excuses)"));
        if was_vital {
            self.simulation.exit_on_disk_error(node);
        }
    }

    pub fn finish(&mut self, kernel: &Kernel) -> Record {
        let mut record = Record {
            situations: std::mem::take(&mut self.situations).into_iter().collect(),
            excused_deaths: std::mem::take(&mut self.excused_deaths),
            host_files: kernel.host_files(),
            overhead: self.taken_bytes / BYTES_A_STEP,
            ..self.simulation.finish()
        };
        record.history.margin.unlogged.clone_from(&self.unlogged);
        record
    }
}

/// The end of what the node has printed, as words that follow a sentence.
pub(super) fn ending_of(kernel: &mut Kernel, node: NodeId) -> String {
    let lines = kernel.last_lines(node);
    if lines.is_empty() {
        ". It printed nothing".to_owned()
    } else {
        format!(". Its output ends: {}", lines.join(LINE_BREAK))
    }
}
