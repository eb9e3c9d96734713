//! Answers that need no run: Petri nets, concurrency sets, timer bounds and the life of replicas.

mod answer;
mod lifetime;
mod petri;
mod skeen;
mod timers;

use std::path::Path;

pub(crate) use answer::Answer;
use clap::{Parser, Subcommand};
#[cfg(fuzzing)]
pub(crate) use petri::try_net;

use crate::Error;

#[derive(Subcommand)]
pub(crate) enum Analysis {
    /// A commit protocol's concurrency and sender sets, and the recovery rules that follow (Skeen)
    SkeenSets(skeen::SkeenSets),
    /// A net's markings, dead ends, safeness, liveness, invariants and concurrency sets
    PetriReach(petri::Reach),
    /// Replace blocks by their outcomes, join them, and explore the result (Smith)
    PetriModular(petri::Modular),
    /// Judge temporal formulas on a net's firing sequences
    PetriLtl(petri::Ltl),
    /// The values that a rendezvous's timer may take, given a deadline (Hill)
    TimeoutBounds(timers::TimeoutBounds),
    /// The values that the vote timers of responsive commit may take (Smith)
    ResponsiveBounds(timers::ResponsiveBounds),
    /// The mean time until a replicated file has no hot copy (Ramamoorthy)
    CopyLifetime(lifetime::CopyLifetime),
}

#[derive(Parser)]
#[command(name = "analyze", no_binary_name = true)]
struct Words {
    #[command(subcommand)]
    analysis: Analysis,
}

impl Analysis {
    /// Reads the words that would follow `misrule analyze`.
    pub fn from_words(text: &str) -> Result<Analysis, Error> {
        let words = shlex::split(text).ok_or(Error::Input("`analyze` has an open quote".into()))?;
        Words::try_parse_from(words).map(|words| words.analysis).map_err(|error| {
            let text = error.to_string();
            let cause: Vec<_> =
                text.lines().take_while(|it| !it.is_empty()).map(str::trim).collect();
            Error::Input(cause.join(" ").trim_start_matches("error: ").to_owned())
        })
    }

    /// Paths are relative to `folder`.
    pub fn run(&self, folder: &Path) -> Result<Answer, Error> {
        match self {
            Analysis::SkeenSets(sets) => Ok(sets.answer()),
            Analysis::PetriReach(reach) => reach.answer(folder),
            Analysis::PetriModular(modular) => modular.answer(folder),
            Analysis::PetriLtl(ltl) => ltl.answer(folder),
            Analysis::TimeoutBounds(bounds) => Ok(bounds.answer()),
            Analysis::ResponsiveBounds(bounds) => Ok(bounds.answer()),
            Analysis::CopyLifetime(lifetime) => Ok(lifetime.answer()),
        }
    }
}
