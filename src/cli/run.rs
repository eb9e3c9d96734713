//! `misrule run`.

use std::ops::Range;

use clap::Args;

use super::console;
use super::options::{EffortOptions, OutputOptions, TrialOptions, parse_seeds};
use crate::campaign::{Campaign, Scope};
use crate::{Catalogue, Error};

#[derive(Args)]
pub(super) struct Run {
    /// One of the workloads that `list` shows
    workload: String,
    /// The seeds: N for 0..N, or A..B, which leaves out B
    #[arg(long, value_name = "N|A..B", default_value = "1000", value_parser = parse_seeds)]
    seeds: Range<u64>,
    #[command(flatten)]
    trial: TrialOptions,
    /// Give `unknown` if a fault never took effect or a `sometimes` assertion was never reached
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    effort: EffortOptions,
    #[command(flatten)]
    output: OutputOptions,
}

impl Run {
    pub fn execute(self, catalogue: &Catalogue) -> Result<u8, Error> {
        let trial = self.trial.trial(catalogue.find(&self.workload)?)?;
        let sweep = self.effort.sweep();
        let folder = self.output.folder(&trial.workload.name)?;
        let bar = console::progress_bar(self.seeds.end - self.seeds.start);
        let campaign = Campaign {
            trial,
            seeds: self.seeds,
            scope: Scope::Whole,
            is_strict: self.strict,
            sweep,
        };
        let results = campaign.run(&folder, &mut |runs| bar.set_position(runs));
        bar.finish_and_clear();
        self.output.publish(results?, &folder)
    }
}
