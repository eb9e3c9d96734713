//! Failure files: all that it takes to repeat one failing run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use walkdir::{DirEntry, WalkDir};

use super::outcome::Attempt;
use super::stored::read_stored;
use super::sturdiness::{Discovery, Odds};
use crate::files::{slug, write_new};
use crate::nemesis::Schedule;
use crate::{Engine, Error, Script};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FailureFile {
    pub format: u64,
    /// The version of misrule that wrote it.
    pub version: String,
    pub workload: String,
    pub parameters: Map<String, Value>,
    pub engine: Engine,
    /// The seed that found the failure.
    pub seed: u64,
    /// What to run instead of that seed, if shrinking or a search strategy came to another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
    /// Whether its seed gave another run the next time, so that a replay proves little.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unrepeated: bool,
    /// Whether the run was seen to pass without any one of its faults.
    #[serde(default)]
    pub minimal: bool,
    pub property: String,
    pub kind: String,
    pub explanation: String,
    /// Of the run, to tell whether the code has changed. A run that never ended has none.
    pub digest: Option<String>,
    /// The places, from 0, of the faults that changed nothing. A replay need not land these.
    #[serde(default)]
    pub idle_faults: Vec<usize>,
    /// One script of concrete faults; or, if the run could not be repeated, those that it ran under.
    pub scripts: Vec<Script>,
    /// How often other timings of that schedule failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sturdiness: Option<Odds>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discovery: Option<Discovery>,
    /// What the run took from its host, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub inputs: BTreeMap<String, String>,
}

/// Whether a workload's name is the path of a cluster file.
pub(crate) fn is_cluster_file(workload: &str) -> bool {
    Path::new(workload).extension().is_some_and(|it| {
        ["toml", "yaml", "yml"].iter().any(|known| it.eq_ignore_ascii_case(known))
    })
}

impl FailureFile {
    /// A failure of programs is replayed only with those that the user names.
    pub fn replay_options(&self) -> Vec<String> {
        if is_cluster_file(&self.workload) {
            return vec!["--cluster".to_owned(), self.workload.clone()];
        }
        let bin = self.parameters.get("bin").filter(|_| self.workload == "maelstrom");
        let Some(bin) = bin.and_then(Value::as_str) else { return Vec::new() };
        let args = self.parameters.get("args").and_then(Value::as_array).into_iter().flatten();
        let args: Vec<_> = args.filter_map(Value::as_str).collect();
        let words = ["--bin", bin].into_iter().chain((!args.is_empty()).then_some("--"));
        words.chain(args).map(str::to_owned).collect()
    }

    /// Otherwise its scripts have rules, each of which may strike many times or never.
    pub fn has_schedule(&self) -> bool {
        matches!(&self.scripts[..], [script] if script.name == Schedule::NAME)
    }

    pub fn faults(&self) -> usize {
        self.scripts.iter().map(|script| script.faults.len()).sum()
    }

    /// Writes the faults as a nemesis script, headed by the command that repeats the run with it.
    pub fn save_script(&self, path: &Path, command: &str) -> Result<(), Error> {
        let [script] = &self.scripts[..] else {
            return Err(Error::Input("this failure has no single schedule to save".to_owned()));
        };
        let script = Script {
            format: Some(1),
            name: String::new(),
            description: self.explanation.clone(),
            ..script.clone()
        };
        let toml = toml::to_string(&script).map_err(|cause| Error::Internal(cause.to_string()))?;
        if write_new(path, format!("# {command}\n{toml}"))? {
            Ok(())
        } else {
            Err(Error::in_file(path, "this file exists, and is left as it is"))
        }
    }

    pub fn load(path: &Path) -> Result<FailureFile, Error> {
        read_stored(path, "failure file")
    }

    /// The file itself; or a folder's failure files, at any depth and in order of name.
    pub fn find(input: &Path) -> Vec<Result<PathBuf, Error>> {
        if !input.is_dir() {
            return vec![Ok(input.to_owned())];
        }
        let is_wanted = |path: &PathBuf| {
            path.is_file()
                && path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json"))
                && !path.ends_with("summary.json")
        };
        let entries = WalkDir::new(input).sort_by_file_name().into_iter();
        let paths = entries.map(|entry| {
            entry.map(DirEntry::into_path).map_err(|cause| Error::Input(cause.to_string()))
        });
        let found: Vec<_> = paths.filter(|path| path.as_ref().map_or(true, is_wanted)).collect();
        if found.is_empty() {
            vec![Err(Error::in_file(input, "this folder has no failure files"))]
        } else {
            found
        }
    }

    /// As [`find`](FailureFile::find), where only one will do.
    pub fn find_one(input: &Path) -> Result<PathBuf, Error> {
        match <[_; 1]>::try_from(FailureFile::find(input)) {
            Ok([path]) => path,
            Err(_) => Err(Error::in_file(input, "this folder has several failure files; name one")),
        }
    }

    /// Writes the file into `folder`, beside any different one of the same name, and gives its path.
    pub fn save(&self, folder: &Path) -> Result<PathBuf, Error> {
        let json = serde_json::to_string_pretty(self)
            .map_err(|cause| Error::Internal(cause.to_string()))?
            + "\n";
        let stem = format!("{}-seed-{}", slug(&self.property), self.seed);
        let mut path = folder.join(format!("{stem}.json"));
        for number in 2.. {
            if write_new(&path, &json)? {
                break;
            }
            path = folder.join(format!("{stem}-{number}.json"));
        }
        Ok(path)
    }
}
