//! `misrule report`.

use std::path::PathBuf;

use clap::Args;

use super::options::OutputOptions;
use crate::{Catalogue, Error, campaign};

#[derive(Args)]
pub(super) struct Report {
    /// The output folders of a campaign's shards, or a folder that holds them
    #[arg(required = true, value_name = "DIR")]
    shards: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

impl Report {
    pub fn execute(self, catalogue: &Catalogue) -> Result<u8, Error> {
        let folder = self.output.folder("merged")?;
        self.output.publish(campaign::merge(&self.shards, catalogue, &folder)?, &folder)
    }
}
