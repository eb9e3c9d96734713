//! `misrule run`.

use std::ops::Range;

use clap::Args;

use super::ci::{parse_fresh_seeds, parse_shard};
use super::console;
use super::options::{EffortOptions, OutputOptions, TrialOptions};
use crate::campaign::Axis;
use crate::campaign::{Campaign, Scope};
use crate::{Catalogue, Error};

#[derive(Args)]
pub(super) struct Run {
    /// One of the workloads that `list` shows
    workload: String,
    /// The seeds: N for 0..N, or A..B, which leaves out B. N@commit, N@date or N@TEXT takes N new ones
    #[arg(long, value_name = "N|A..B", default_value = "1000", value_parser = parse_fresh_seeds)]
    seeds: Range<u64>,
    /// Run only this share of the seeds, counting from 1; `auto` asks the CI system
    #[arg(long, value_name = "K/N|auto", value_parser = parse_shard)]
    shard: Option<(u64, u64)>,
    #[command(flatten)]
    trial: TrialOptions,
    /// Run at each of these values of a parameter, or of `nemesis`; repeat it for a grid
    #[arg(long, value_name = "KEY=A,B,C", value_parser = Axis::parse, conflicts_with = "shard")]
    vary: Vec<Axis>,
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
        if !self.vary.is_empty() {
            let grid = super::vary::grid(catalogue.find(&self.workload)?, &self.trial, self.vary)?;
            return super::vary::run(grid, &self.seeds, self.strict, &self.effort, &self.output);
        }
        let trial = self.trial.trial(catalogue.find(&self.workload)?)?;
        let sweep = self.effort.sweep();
        let suffix =
            self.shard.map_or(String::new(), |(index, count)| format!("-shard-{index}-of-{count}"));
        let folder = self.output.folder(&(trial.workload.name.clone() + &suffix))?;
        let mut campaign = Campaign {
            trial,
            seeds: self.seeds,
            scope: Scope::Whole,
            is_strict: self.strict,
            sweep,
        };
        let shard = self.shard.map(|(index, count)| campaign.narrow(index, count));
        let bar = console::progress_bar(campaign.seeds.end - campaign.seeds.start);
        let results = campaign.run(&folder, &mut |runs| bar.set_position(runs));
        bar.finish_and_clear();
        let mut results = results?;
        results.summary.shard = shard;
        self.output.publish(results, &folder)
    }
}
