//! Running workloads from `cargo test`.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::campaign::{Campaign, Conclusion, Configured, Scope, Summary, SweepOptions, Trial};
use crate::files::slug;
use crate::history::History;
use crate::{Engine, Error, Script, Workload, report};

/// Starts a test of `workload`: 1,000 seeds with no faults, and every property checked.
pub fn test<W: Workload>(workload: W) -> Test {
    let name =
        std::any::type_name::<W>().split('<').next().and_then(|path| path.rsplit("::").next());
    let test_name = std::thread::current().name().map(slug).unwrap_or_default();
    Test {
        workload: Configured::new(name.unwrap_or("workload"), "", workload),
        scripts: Ok(Vec::new()),
        checks: Vec::new(),
        seeds: 0..1_000,
        engine: Engine::default(),
        sweep: SweepOptions::default(),
        out: Path::new("misrule-out").join(test_name),
    }
}

/// A campaign that [`test()`] has started to describe.
#[must_use = "a test does nothing until it is run"]
pub struct Test {
    workload: Configured,
    /// A script that cannot be loaded is reported when the test runs.
    scripts: Result<Vec<Script>, String>,
    checks: Vec<String>,
    seeds: Range<u64>,
    engine: Engine,
    sweep: SweepOptions,
    out: PathBuf,
}

impl Test {
    /// Adds a built-in script, or the script in a file.
    pub fn nemesis(self, name_or_path: impl AsRef<Path>) -> Test {
        match Script::load(name_or_path) {
            Ok(script) => self.script(script),
            Err(error) => Test { scripts: Err(error.to_string()), ..self },
        }
    }

    /// Adds a script.
    pub fn script(mut self, script: Script) -> Test {
        if let Ok(scripts) = &mut self.scripts {
            scripts.push(script);
        }
        self
    }

    /// Checks only this property, beside `no-panic`. Call it again for more.
    pub fn only(mut self, property: &str) -> Test {
        self.checks.push(property.to_owned());
        self
    }

    /// Runs the seeds `0..count`.
    pub fn seeds(self, count: u64) -> Test {
        Test { seeds: 0..count, ..self }
    }

    /// Chooses what runs the nodes' tasks.
    pub fn engine(self, engine: Engine) -> Test {
        Test { engine, ..self }
    }

    /// How long a node may compute, in real time, without awaiting. The default is 10 s.
    pub fn watchdog(mut self, patience: Duration) -> Test {
        self.sweep.watchdog = patience;
        self
    }

    /// Where the report and failure files go. The default is under `misrule-out/`.
    pub fn out(self, folder: impl Into<PathBuf>) -> Test {
        Test { out: folder.into(), ..self }
    }

    fn trial(&self) -> Result<Trial, Error> {
        Trial::new(
            self.workload.clone(),
            self.scripts.clone().map_err(Error::Input)?,
            &self.checks,
            self.engine,
        )
    }

    /// The full trace of one seed.
    ///
    /// # Errors
    /// If a script, property or parameter does not fit the workload.
    pub fn history(&self, seed: u64) -> Result<History, Error> {
        Ok(self.trial()?.run_traced(seed)?.record.history)
    }

    /// Runs every seed, and writes the report if a property is violated.
    ///
    /// # Errors
    /// As [`history`](Test::history), or if the files cannot be written.
    pub fn run(&self) -> Result<Outcome, Error> {
        let (trial, seeds, sweep) =
            (Arc::new(self.trial()?), self.seeds.clone(), self.sweep.clone());
        let results = Campaign { trial, seeds, scope: Scope::Whole, is_strict: false, sweep }
            .run(&self.out, &mut |_| {})?;
        if results.summary.verdict == Conclusion::Violated {
            report::write(&results, "misrule", &self.out)?;
        }
        Ok(Outcome { summary: results.summary })
    }

    /// Runs every seed.
    ///
    /// # Panics
    /// Unless every property holds.
    #[track_caller]
    pub fn assert_holds(self) {
        match self.run() {
            Ok(outcome) => assert!(outcome.holds(), "{outcome}"),
            Err(error) => panic!("{error}"),
        }
    }
}

/// What a [`Test`] found. It displays as the command line's tables.
#[derive(Clone, Debug)]
pub struct Outcome {
    summary: Summary,
}

impl Outcome {
    /// Whether every property holds. An `unknown` verdict is no pass.
    pub fn holds(&self) -> bool {
        self.summary.verdict == Conclusion::Holds
    }

    /// The object that `--json` prints.
    pub fn json(&self) -> serde_json::Value {
        report::json(&self.summary).unwrap_or_default()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&report::results_text(&self.summary, "misrule"))
    }
}
