//! `misrule suite`.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use clap::Args;

use super::console;
use super::options::{EffortOptions, OutputOptions};
use crate::campaign::{Case, SweepOptions};
use crate::error::unknown;
use crate::report::{self};
use crate::wording::{counted, printable};
use crate::{Catalogue, Error};

#[derive(Args)]
pub(super) struct Suite {
    /// Suite files, or folders to search for files named claims.toml
    #[arg(required = true, value_name = "FILE|DIR")]
    inputs: Vec<PathBuf>,
    /// Run only these cases; H11 also stands for H11a and H11b
    #[arg(long = "case", value_name = "ID", value_delimiter = ',')]
    ids: Vec<String>,
    /// Run only the cases with one of these tags
    #[arg(long = "tag", value_name = "TAG", value_delimiter = ',')]
    tags: Vec<String>,
    /// Leave out the cases with one of these tags
    #[arg(long = "skip-tag", value_name = "TAG", value_delimiter = ',')]
    skipped_tags: Vec<String>,
    #[command(flatten)]
    effort: EffortOptions,
    #[command(flatten)]
    output: OutputOptions,
}

fn has_id(case: &Case, id: &str) -> bool {
    let family = case.id.trim_end_matches(|c: char| c.is_ascii_lowercase());
    case.id.eq_ignore_ascii_case(id) || family.eq_ignore_ascii_case(id)
}

fn has_tag(case: &Case, tags: &[String]) -> bool {
    case.tags.iter().any(|tag| tags.iter().any(|other| tag.eq_ignore_ascii_case(other)))
}

impl Suite {
    pub fn execute(self, catalogue: &Catalogue) -> Result<u8, Error> {
        let cases = self.select(Case::load_all(&self.inputs)?)?;
        let prepared = cases.iter().map(|case| case.prepare(catalogue));
        let prepared = prepared.collect::<Result<Vec<_>, _>>()?;
        let folder = self.output.folder("suite")?;
        // The budget and --fail-fast are about cases: a case cut short would be judged on too little.
        let effort = self.effort.sweep();
        let options = SweepOptions { fail_fast: false, time_budget: None, ..effort.clone() };
        let (counter, started) = (console::counter("cases"), Instant::now());
        let mut results = Vec::new();
        for case in prepared {
            if effort.time_budget.is_some_and(|budget| started.elapsed() >= budget) {
                break;
            }
            let result = case.run(&folder, &options)?;
            if effort.interrupt.load(Relaxed) {
                break;
            }
            if self.output.json {
                console::print(&format!("{}\n", report::json(&result)?))?;
            }
            counter.inc(1);
            let is_last = effort.fail_fast && !result.met;
            results.push(result);
            if is_last {
                break;
            }
        }
        counter.finish_and_clear();
        let unrun = cases.len() - results.len();
        let page = report::suite::write(&results, unrun, &console::program(), &folder);
        if !self.output.json {
            console::print(&report::suite::text(&results))?;
        }
        let page = printable(&page?.to_string_lossy());
        if !self.output.json {
            console::print(&format!("Report: {page}\n"))?;
        }
        if unrun > 0 {
            console::warn(&format!("the suite stopped with {} not run", counted(unrun, "case")));
        }
        Ok(report::suite::verdict(&results, unrun).exit_code())
    }

    fn select(&self, mut cases: Vec<Case>) -> Result<Vec<Case>, Error> {
        if let Some(id) = self.ids.iter().find(|id| !cases.iter().any(|case| has_id(case, id))) {
            return Err(Error::Input(unknown("case", id, cases.iter().map(|case| &case.id))));
        }
        cases.retain(|case| {
            (self.ids.is_empty() || self.ids.iter().any(|id| has_id(case, id)))
                && (self.tags.is_empty() || has_tag(case, &self.tags))
                && !has_tag(case, &self.skipped_tags)
        });
        if cases.is_empty() {
            return Err(Error::Input("the chosen tags leave no case to run".to_owned()));
        }
        Ok(cases)
    }
}
