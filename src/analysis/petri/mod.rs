//! Petri nets: reading them, and the three analyses of them.

mod formula;
mod graph;
mod invariants;
mod ltl;
mod modular;
mod net;
mod pnml;
mod reach;
mod text;

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::Map;

use self::formula::Query;
use self::graph::{MarkingGraph, Unfinished};
use self::net::Net;
use super::Answer;
use crate::Error;
use crate::error::unknown;
use crate::files::read_text;

const BYTES_MAX: u64 = 64 << 20;
const MARKINGS_DEFAULT: u32 = 5_000_000;

macro_rules! nets {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("nets/", $name, ".net")))),*]
    };
}

/// The nets of Smith's thesis.
const BUILT_IN: &[(&str, &str)] = nets![
    "block-2",
    "block-3",
    "block-3-restricted",
    "cb1",
    "cb2",
    "cb3",
    "can-packer",
    "two-drum-slider"
];

fn parse(text: &str) -> Result<Net, (usize, String)> {
    if text.trim_start().starts_with('<') { pnml::parse(text) } else { text::parse(text) }
}

/// Reads a net and its own formulas, and takes a few steps of each analysis.
#[cfg(fuzzing)]
pub(crate) fn try_net(text: &str) {
    let Ok(net) = parse(text) else { return };
    let parsed =
        |(name, text): &(String, String)| Some((Query::parse(text, &net).ok()?, name.clone()));
    let queries: Vec<_> = net.formulas.iter().filter_map(parsed).collect();
    net.dot();
    if let Ok(graph) = MarkingGraph::explore(&net, &net.dense(&net.start), 30) {
        reach::describe(&graph, &[], &mut Answer::default());
        judge(&graph, &queries, &[], &mut Answer::default());
    }
}

fn load(folder: &Path, name: &Path) -> Result<Net, Error> {
    let (path, word) = (folder.join(name), name.to_string_lossy());
    let text = match BUILT_IN.iter().find(|(known, _)| known.eq_ignore_ascii_case(&word)) {
        Some((_, text)) if !path.is_file() => (*text).to_owned(),
        _ if !path.exists() && name.extension().is_none() && name.components().count() <= 1 => {
            return Err(Error::Input(unknown("net", &word, BUILT_IN.iter().map(|it| it.0))));
        }
        _ => read_text(&path, BYTES_MAX)?,
    };
    parse(&text)
        .map_err(|(line, cause)| Error::Input(format!("{}:{line}: {cause}", path.display())))
}

impl Answer {
    fn or_unfinished(mut self, outcome: Result<(), Unfinished>) -> Answer {
        if let Err(Unfinished { markings, reason }) = outcome {
            self.fact("markings_seen", markings);
            self.reasons.push(reason);
        }
        self
    }
}

#[derive(Args)]
struct Source {
    /// A file in the text form or PNML, or one of: block-2, block-3, block-3-restricted, cb1, cb2,
    /// cb3, can-packer, two-drum-slider
    net: PathBuf,
    /// Another first marking, such as "1 10"
    #[arg(long, value_name = "PLACES")]
    start: Option<String>,
    /// Replace a transition by a commit block, as in t5=cb1; repeat it for several
    #[arg(long, value_name = "TRANSITION=BLOCK")]
    expand: Vec<String>,
    /// Let each starred transition abort, which returns its inputs
    #[arg(long)]
    aborts: bool,
    /// The most markings to explore before the verdict is `unknown`
    #[arg(long, value_name = "N", default_value_t = MARKINGS_DEFAULT)]
    limit: u32,
}

impl Source {
    fn net(&self, folder: &Path) -> Result<Net, Error> {
        let mut net = load(folder, &self.net)?;
        if let Some(start) = &self.start {
            let known = net.places.len();
            net.start = text::bag(&mut net, start).map_err(Error::Input)?;
            if let Some(stray) = net.places.get(known) {
                return Err(Error::Input(unknown("place", stray, &net.places[..known])));
            }
        }
        for expansion in &self.expand {
            let form = || Error::Input("write --expand as TRANSITION=BLOCK".to_owned());
            let (transition, block) = expansion.split_once('=').ok_or_else(form)?;
            net.expand(transition, &load(folder, Path::new(block))?).map_err(Error::Input)?;
        }
        if self.aborts {
            net.add_aborts();
        }
        Ok(net)
    }

    fn explore<'a>(&self, net: &'a Net) -> Result<MarkingGraph<'a>, Unfinished> {
        MarkingGraph::explore(net, &net.dense(&net.start), self.limit as usize)
    }
}

#[derive(Args)]
pub(crate) struct Reach {
    #[command(flatten)]
    source: Source,
    /// Demand these of the net, rather than only report them
    #[arg(long, value_name = "PROPERTY", value_delimiter = ',', ignore_case = true)]
    check: Vec<reach::Trait>,
    /// Print the net for Graphviz instead
    #[arg(long, conflicts_with = "check")]
    dot: bool,
}

impl Reach {
    pub(super) fn answer(&self, folder: &Path) -> Result<Answer, Error> {
        let (net, mut answer) = (self.source.net(folder)?, Answer::default());
        if self.dot {
            return Ok(Answer { drawing: Some(net.dot()), ..answer });
        }
        answer.fact("places", net.places.len());
        answer.fact("transitions", net.transitions.len());
        let outcome =
            self.source.explore(&net).map(|it| reach::describe(&it, &self.check, &mut answer));
        Ok(answer.or_unfinished(outcome))
    }
}

#[derive(Args)]
pub(crate) struct Ltl {
    #[command(flatten)]
    source: Source,
    /// Formulas such as "G (t5 -> F t6)", or names of the net's own [default: all of those]
    formulas: Vec<String>,
    /// Transitions that must fire if they stay enabled, rivals or not; `starred` for the commit blocks
    #[arg(long, value_name = "TRANSITION", value_delimiter = ',')]
    fair: Vec<String>,
}

impl Ltl {
    pub(super) fn answer(&self, folder: &Path) -> Result<Answer, Error> {
        let net = self.source.net(folder)?;
        let own = |text: &String| net.formulas.iter().find(|(name, _)| name == text).cloned();
        let given =
            self.formulas.iter().map(|text| own(text).unwrap_or((text.clone(), text.clone())));
        let formulas =
            if self.formulas.is_empty() { net.formulas.clone() } else { given.collect() };
        if formulas.is_empty() {
            return Err(Error::Input("give a formula; the net has none of its own".to_owned()));
        }
        let mut queries = Vec::new();
        for (name, text) in formulas {
            let query = Query::parse(&text, &net);
            queries
                .push((query.map_err(|cause| Error::Input(format!("`{name}`: {cause}")))?, name));
        }
        let mut fair = Vec::new();
        for name in &self.fair {
            match &**name {
                "starred" => fair.extend(
                    (0..net.transitions.len()).filter(|&it| net.transitions[it].is_starred),
                ),
                name => fair.push(net.find_transition(name).map_err(Error::Input)?),
            }
        }
        let mut answer = Answer::default();
        let outcome =
            self.source.explore(&net).map(|graph| judge(&graph, &queries, &fair, &mut answer));
        Ok(answer.or_unfinished(outcome))
    }
}

fn judge(graph: &MarkingGraph, queries: &[(Query, String)], fair: &[usize], answer: &mut Answer) {
    answer.fact("markings", graph.len());
    let mut witnesses = Map::new();
    for (query, name) in queries {
        match (ltl::search(graph, query, fair), query.is_wanted) {
            (Err(cause), _) => answer.reasons.push(format!("{name} has no answer: {cause}")),
            (Ok(counterexample), false) => answer.judge(name, counterexample),
            (Ok(None), true) => {
                answer.judge(name, Some("no firing sequence gets there".to_owned()))
            }
            (Ok(Some(witness)), true) => {
                witnesses.insert(name.clone(), witness.into());
                answer.judge(name, None);
            }
        }
    }
    answer.fact("witnesses", witnesses);
}

#[derive(Args)]
pub(crate) struct Modular {
    /// Blocks, which have `input` lines, and the nets that join them
    #[arg(required = true)]
    nets: Vec<PathBuf>,
    /// The most markings to explore in one net before the verdict is `unknown`
    #[arg(long, value_name = "N", default_value_t = MARKINGS_DEFAULT)]
    limit: u32,
    /// Print the joined net for Graphviz instead
    #[arg(long)]
    dot: bool,
}

impl Modular {
    pub(super) fn answer(&self, folder: &Path) -> Result<Answer, Error> {
        let name =
            |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let parts = self.nets.iter().map(|path| Ok((name(path), load(folder, path)?)));
        let parts = parts.collect::<Result<Vec<_>, Error>>()?;
        let mut answer = Answer::default();
        let joined = modular::analyse(&parts, self.limit as usize, &mut answer);
        let outcome = joined.map(|net| answer.drawing = self.dot.then(|| net.dot()));
        Ok(answer.or_unfinished(outcome))
    }
}
