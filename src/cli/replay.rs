//! `misrule replay`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::console;
use super::options::{EffortOptions, OutputOptions, TrialOptions};
use crate::campaign::{self, Campaign, FailureFile, Results, Scope, SweepOptions};
use crate::{Catalogue, Error, Strategy, report};

#[derive(Args)]
pub(super) struct Replay {
    /// Failure files or folders of them; or, with --seed, a workload
    #[arg(required = true, value_name = "FILE|DIR|WORKLOAD")]
    inputs: Vec<PathBuf>,
    /// Run this seed of the workload, with the options that `run` was given
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,
    /// Also write the failure file's faults as a nemesis script
    #[arg(long, value_name = "FILE", conflicts_with = "seed")]
    save_script: Option<PathBuf>,
    #[command(flatten)]
    trial: TrialOptions,
    #[command(flatten)]
    effort: EffortOptions,
    #[command(flatten)]
    output: OutputOptions,
    #[cfg(unix)]
    #[command(flatten)]
    program: super::maelstrom::ProgramOptions,
}

impl Replay {
    pub fn execute(self, catalogue: &Catalogue) -> Result<u8, Error> {
        match (self.seed, &self.inputs[..]) {
            (Some(seed), [workload]) => self.replay_seed(catalogue, &workload.to_string_lossy(), seed),
            (Some(_), _) => Err(Error::Input("--seed takes one workload".to_owned())),
            (None, [name]) if !name.exists() && catalogue.find(&name.to_string_lossy()).is_ok() => {
                Err(Error::Input(format!("{} is a workload, so say which run to repeat with --seed N", name.display())))
            }
            (None, _) if !self.trial.nemesis.is_empty() || !self.trial.checks.is_empty() => {
                Err(Error::Input("a failure file has its own faults and property; --nemesis and --check need --seed".to_owned()))
            }
            (None, _) => self.replay_files(catalogue),
        }
    }

    fn replay_seed(&self, catalogue: &Catalogue, workload: &str, seed: u64) -> Result<u8, Error> {
        let trial = self.trial.trial(catalogue.find(workload)?)?;
        let folder = self.output.folder("replay")?;
        let campaign = Campaign {
            trial,
            seeds: seed..seed + 1,
            scope: Scope::Part,
            is_strict: false,
            sweep: SweepOptions { shrink_budget: 0, ..self.effort.sweep() },
        };
        self.publish(campaign.run(&folder, &mut |_| {})?, &folder)
    }

    /// A bad file does not keep the others from being replayed, but its status outranks theirs.
    fn replay_files(&self, catalogue: &Catalogue) -> Result<u8, Error> {
        let mut error_status = 0;
        let mut all: Option<Results> = None;
        for path in self.inputs.iter().flat_map(|input| FailureFile::find(input)) {
            match (path.and_then(|path| self.replay_file(catalogue, &path)), &mut all) {
                (Ok(results), Some(all)) => all.append(results),
                (Ok(results), None) => all = Some(results),
                (Err(error), _) => error_status = error_status.max(console::complain(&error)),
            }
        }
        let Some(results) = all else { return Ok(error_status) };
        Ok(self.publish(results, &self.output.folder("replay")?)?.max(error_status))
    }

    fn replay_file(&self, catalogue: &Catalogue, path: &Path) -> Result<Results, Error> {
        let mut file = FailureFile::load(path)?;
        file.engine = self.trial.engine.unwrap_or(file.engine);
        let workload =
            catalogue.find(&file.workload).and_then(|workload| workload.with(&file.parameters));
        #[cfg(unix)]
        let workload = self.program.workload(&file, &self.output).unwrap_or(workload);
        let workload =
            self.trial.configure(&workload.map_err(|cause| Error::in_file(path, cause))?)?;
        if let Some(script) = &self.save_script {
            file.save_script(script, &report::seed_command(&file, script))?;
        }
        campaign::replay(
            path,
            &file,
            workload,
            &SweepOptions { strategy: Strategy::Random, ..self.effort.sweep() },
        )
    }

    fn publish(&self, results: Results, folder: &Path) -> Result<u8, Error> {
        if let Some(story) =
            results.stories.first().filter(|_| !self.output.json && results.summary.runs == 1)
        {
            console::print(&(report::timeline(story) + "\n"))?;
        }
        self.output.publish(results, folder)
    }
}
