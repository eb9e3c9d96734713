//! Judging histories that were recorded elsewhere. Each file counts as a run.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use crate::Error;
use crate::check::{Atomicity, Checker, Deadline, Evidence, Judgement, Rules, Verdict};
use crate::history::{CommitLog, Log};
use crate::results::{
    CheckedFile, Conclusion, Failure, RunResults, Scope, Summary, Tally, TracedRun,
};

pub(crate) struct HistoryCheck<'a> {
    pub model: String,
    /// For each level. The commit model has none, as it judges no client operations.
    pub rules: Vec<Rules>,
    /// For the commit model: how long a node has to decide.
    pub allowance: Option<Duration>,
    pub is_in_file_order: bool,
    /// Functions to leave out, and those to take for others.
    pub skipped: &'a [String],
    pub renamed: &'a [(String, String)],
}

type Listener<'a> = &'a mut dyn FnMut(&Result<CheckedFile, Error>) -> Result<(), Error>;

impl HistoryCheck<'_> {
    /// `tell` gets each file as it is done. One that cannot be read leaves a gap.
    pub fn run(&self, files: &[PathBuf], tell: Listener) -> Result<RunResults, Error> {
        let runs = files.len() as u64;
        let mut results = RunResults::new(Summary {
            scope: Scope::Part,
            seeds: 0..runs,
            is_from_files: true,
            ..Summary::new(&self.model, Tally { runs, ..Tally::default() })
        });
        for (number, path) in (0..).zip(files) {
            let checked = self.judge(path);
            tell(&checked)?;
            match checked {
                Ok(checked) => add_file(&mut results, number, checked),
                Err(error) => results.summary.tally.gaps.push(error.to_string()),
            }
        }
        Ok(results)
    }

    fn judge(&self, path: &Path) -> Result<CheckedFile, Error> {
        let path = if self.rules.is_empty() { path.to_owned() } else { Log::locate(path)? };
        let (file, input) = (path.to_string_lossy().into_owned(), open(&path)?);
        let mut checked = if self.rules.is_empty() {
            judge_commits(file, input, self.allowance)?
        } else {
            let read = if self.is_in_file_order { Log::read_in_file_order } else { Log::read };
            let mut log = read(&file, input)?;
            let unused = self.fit(&mut log);
            let mut checked = judge_operations(file, &log, &self.rules)?;
            checked.warnings.extend(unused);
            checked
        };
        if checked.judgement.verdict == (Verdict::Holds { examined: 0 }) {
            let warning = "nothing was examined, as no operation that the model judges succeeded";
            checked.warnings.push(warning.to_owned());
        }
        Ok(checked)
    }

    /// Skips and renames operations. It warns of each name that none has, which may be misspelt.
    fn fit(&self, log: &mut Log) -> Vec<String> {
        let skipped: Vec<_> =
            self.skipped.iter().map(|f| ("--skip", f, log.skip(f.trim()))).collect();
        let renamed = self.renamed.iter().zip(log.rename(self.renamed));
        let all = skipped.into_iter().chain(renamed.map(|((f, _), count)| ("--rename", f, count)));
        let unused = all.filter(|(.., count)| *count == 0);
        unused.map(|(flag, f, _)| format!("{flag} found no operation `{f}`")).collect()
    }
}

fn open(path: &Path) -> Result<Box<dyn Read>, Error> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(File::open(path).map_err(|cause| Error::in_file(path, cause))?))
}

fn add_file(results: &mut RunResults, seed: u64, checked: CheckedFile) {
    let CheckedFile { file, warnings, properties, excerpt, .. } = checked;
    results.summary.tally.notes.extend(warnings.iter().map(|warning| format!("{file}: {warning}")));
    for (property, mut verdict) in properties {
        if let Verdict::Unknown(reason) = &mut verdict {
            *reason = format!("{file}: {reason}");
        }
        results.summary.tally.property(property).count(seed, &verdict);
        match verdict {
            Verdict::Holds { .. } if results.wants_sample() => {
                results.traces.push(TracedRun::new(seed, excerpt.clone(), None));
            }
            Verdict::Holds { .. } => {}
            Verdict::Unknown(reason) => results.summary.tally.gaps.push(reason),
            Verdict::Violated(violation) => {
                let traced = TracedRun::new(seed, excerpt.clone(), Some(&violation));
                let failure = Failure {
                    property: property.to_owned(),
                    kind: violation.kind,
                    seed,
                    runs: 1,
                    explanation: violation.explanation,
                    file: file.clone(),
                    ..Failure::default()
                };
                results.push(failure, Some(traced));
            }
        }
    }
}

/// `rules` are those of one model, for each level. The gravest verdict under any of them stands.
fn judge_operations(file: String, log: &Log, rules: &[Rules]) -> Result<CheckedFile, Error> {
    let mut judgement = rules[0].judge(&file, log)?;
    for rules in &rules[1..] {
        judgement.add(rules.judge(&file, log)?, |one, other| {
            std::cmp::max_by_key(other, one, |verdict| Conclusion::from(verdict))
        });
    }
    let (mut verdict, mut witness) = (judgement.verdict.clone(), Vec::new());
    let excerpt = if let Verdict::Violated(violation) = &mut verdict {
        witness.extend(log.witnessed(&violation.witness).map(|entry| log.json(entry)));
        let mut shown = violation.witness.clone();
        if let Some(Evidence::Order { legal, .. }) = &violation.evidence {
            shown.extend(legal);
        }
        let (excerpt, positions) = log.excerpt(&shown);
        let new_index = |old: usize| positions.partition_point(|&position| position < old);
        for event in &mut violation.witness {
            *event = new_index(*event);
        }
        violation.evidence = violation.evidence.take().map(|it| it.renumbered(new_index));
        excerpt
    } else {
        log.excerpt(&[]).0
    };
    let levels: Vec<_> = rules.iter().filter_map(|it| Some(it.level?.to_string())).collect();
    Ok(CheckedFile {
        file,
        is_over_budget: rules[0].budget.has_run_out_in(&judgement.verdict),
        judgement,
        operations: log.len(),
        witness,
        levels: (!levels.is_empty()).then(|| levels.join(",")),
        warnings: [log.warnings(), &rules[0].warnings(log)].concat(),
        properties: vec![("consistency", verdict)],
        excerpt,
    })
}

fn judge_commits(
    file: String,
    input: impl Read,
    allowance: Option<Duration>,
) -> Result<CheckedFile, Error> {
    let log = CommitLog::read(input, allowance.is_some()).map_err(|it| it.in_file(&file))?;
    let deadline = allowance.map_or(Deadline::stated(), Deadline::within);
    let mut properties = vec![
        ("atomicity", Atomicity.check(&log.history)),
        ("deadline", deadline.check(&log.history)),
    ];
    let (mut anomalies, mut witness) = (Vec::new(), Vec::new());
    for (property, verdict) in &mut properties {
        let Verdict::Violated(violation) = verdict else { continue };
        let lines: Vec<_> =
            violation.witness.iter().map(|&at| format!("line {}", log.lines[at])).collect();
        violation.explanation += &format!(" ({})", lines.join(", "));
        let event = |&at: &usize| {
            let (node, event) = (log.history.who(at), log.history.describe(at));
            json!({"line": log.lines[at], "node": node, "event": event})
        };
        witness.extend(violation.witness.iter().filter(|_| anomalies.is_empty()).map(event));
        anomalies.push(property.to_string());
    }
    let verdicts = properties.iter().rev().map(|(_, verdict)| verdict);
    let gravest = verdicts.max_by_key(|verdict| Conclusion::from(*verdict));
    let verdict = gravest.cloned().unwrap_or(Verdict::Holds { examined: 0 });
    Ok(CheckedFile {
        file,
        judgement: Judgement { verdict, anomalies, ruled_out: Vec::new() },
        is_over_budget: false,
        operations: log.records,
        witness,
        levels: None,
        warnings: Vec::new(),
        properties,
        excerpt: log.history,
    })
}
