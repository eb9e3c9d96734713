//! Merging shards into the result that one unsharded run would have given.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use walkdir::WalkDir;

use super::failure::{FailureFile, read_stored};
use super::shard::Shard;
use super::summary::{FORMAT, Failure, Scope, Summary};
use super::trial::{Attempt, Keep, Trial};
use super::{Catalogue, Results, Story, Strategy, SweepOptions};
use crate::Error;

struct Part {
    path: PathBuf,
    summary: Summary,
    shard: Shard,
}

impl Part {
    fn load(path: PathBuf) -> Result<Part, Error> {
        let mut summary: Summary = read_stored(&path, "summary", FORMAT)?;
        if summary.is_from_files || summary.exploration.is_some() {
            return Err(Error::in_file(&path, "only the results of `run` can be merged"));
        }
        // An unsharded run is its campaign's only shard.
        let (seeds, checks) = (summary.seeds.clone(), Vec::new());
        let shard = summary.shard.take().unwrap_or(Shard {
            index: 1,
            count: 1,
            seeds,
            strict: false,
            checks,
            scripts: Vec::new(),
        });
        let is_sound = (1..=shard.count).contains(&shard.index)
            && shard.count <= Shard::COUNT_MAX
            && shard.seeds.start <= shard.seeds.end
            && shard.slice() == summary.seeds
            && summary.runs <= summary.seeds.end - summary.seeds.start
            && u64::from_str_radix(&summary.digest, 16).is_ok()
            && summary.failures.is_empty() == (summary.verdict != super::Conclusion::Violated);
        if !is_sound {
            return Err(Error::in_file(
                &path,
                "not a valid summary: its shard, seeds, runs, digest and verdict do not fit together",
            ));
        }
        Ok(Part { path, summary, shard })
    }

    /// All that must be equal in the shards of one campaign. A script's name is only its path.
    fn campaign(&self) -> Value {
        let Part { summary: it, shard, .. } = self;
        let scripts: Vec<_> = shard
            .scripts
            .iter()
            .map(|script| crate::Script { name: String::new(), ..script.clone() })
            .collect();
        json!({
            "workload": it.workload, "parameters": it.parameters, "engine": it.engine, "strategy": it.strategy,
            "version of misrule": it.version, "number of shards": shard.count, "seeds": shard.seeds,
            "--strict": shard.strict, "properties": shard.checks, "scripts": scripts,
            "faults": it.rules.iter().map(|rule| &rule.fault).collect::<Vec<_>>(),
        })
    }

    fn clash(&self, other: &Part, what: &str) -> Error {
        let cause = format!(
            "this is not the campaign of {}: they differ in their {what}",
            other.path.display()
        );
        Error::in_file(&self.path, cause)
    }
}

/// A summary, a folder that has one, or a folder with shards somewhere below it.
fn find(input: &Path, out: &Path) -> Result<Vec<PathBuf>, Error> {
    if !input.is_dir() || (input.join("summary.json").exists() && input != out) {
        return Ok(vec![if input.is_dir() {
            input.join("summary.json")
        } else {
            input.to_owned()
        }]);
    }
    let earlier_merge = out.join("summary.json").canonicalize().ok();
    let mut found = Vec::new();
    for entry in WalkDir::new(input).sort_by_file_name() {
        let path = entry.map_err(|cause| Error::Input(cause.to_string()))?.into_path();
        if path.ends_with("summary.json") && path.canonicalize().ok() != earlier_merge {
            found.push(path);
        }
    }
    if found.is_empty() {
        Err(Error::in_file(input, "there is no summary.json in or below this folder"))
    } else {
        Ok(found)
    }
}

/// One part for each shard. Of a shard that ran twice, the try that got further counts.
fn gather(inputs: &[PathBuf], out: &Path) -> Result<BTreeMap<u64, Part>, Error> {
    let mut parts: BTreeMap<u64, Part> = BTreeMap::new();
    for input in inputs {
        for part in find(input, out)?.into_iter().map(Part::load) {
            let part = part?;
            if let Some(first) = parts.values().next() {
                let (ours, theirs) = (part.campaign(), first.campaign());
                if let Some((what, _)) = ours
                    .as_object()
                    .into_iter()
                    .flatten()
                    .find(|(key, value)| theirs[key] != **value)
                {
                    return Err(part.clash(first, what));
                }
            }
            let progress = |part: &Part| {
                (
                    !part.summary.failures.is_empty(),
                    part.summary.runs,
                    part.summary.doubts.is_empty(),
                )
            };
            match parts.get(&part.shard.index) {
                Some(known)
                    if known.summary.runs == part.summary.runs
                        && known.summary.digest != part.summary.digest =>
                {
                    return Err(part.clash(
                        known,
                        "runs of the same seeds, so the code differs or is not deterministic",
                    ));
                }
                Some(known) if progress(known) >= progress(&part) => {}
                _ => _ = parts.insert(part.shard.index, part),
            }
        }
    }
    Ok(parts)
}

/// Copies each distinct failure's file into `out`, and traces it again if the catalogue has its workload.
pub(crate) fn merge(
    inputs: &[PathBuf],
    catalogue: &Catalogue,
    out: &Path,
) -> Result<Results, Error> {
    let parts = gather(inputs, out)?;
    let Some(first) = parts.values().next() else {
        return Err(Error::Input("there is nothing to merge".to_owned()));
    };
    let shard = &first.shard;
    let mut summary = first.summary.clone();
    for part in parts.values().skip(1) {
        summary.absorb(&part.summary);
    }
    summary.seeds = shard.seeds.clone();
    let missing: Vec<_> = (1..=shard.count)
        .filter(|index| !parts.contains_key(index))
        .map(|index| format!("{index}/{}", shard.count))
        .collect();
    match &missing[..] {
        [] => {}
        [one] => summary.doubts.push(format!("shard {one} is missing")),
        many => summary.doubts.push(format!(
            "{} shards are missing: {}",
            many.len(),
            many[..many.len().min(100)].join(", ")
        )),
    }

    let mut stories = Vec::new();
    summary.failures.clear();
    // Shards are in order of seed, so the first to have a failure has its lowest seed.
    for (part, failure) in
        parts.values().flat_map(|part| part.summary.failures.iter().map(move |it| (part, it)))
    {
        let is_same = |known: &&mut Failure| {
            (&known.property, &known.kind) == (&failure.property, &failure.kind)
        };
        if let Some(known) = summary.failures.iter_mut().find(is_same) {
            known.runs += failure.runs;
            continue;
        }
        // The shard's folder has usually been moved since it was written.
        let name = failure.file.rsplit(['/', '\\']).next().unwrap_or_default();
        let file = FailureFile::load(&part.path.with_file_name("failures").join(name))?;
        let path = file.save(&out.join("failures"))?;
        let failure_place = Some(summary.failures.len());
        stories.extend(
            retrace(&file, &path, catalogue).map(|story| Story { failure: failure_place, ..story }),
        );
        summary.failures.push(Failure { file: path.display().to_string(), ..failure.clone() });
    }
    if summary.failures.is_empty() {
        stories.extend(sample(first, catalogue));
    }
    summary.judge(Scope::Whole, shard.strict);
    if summary.verdict == super::Conclusion::Violated {
        summary.warnings.extend(summary.doubts.clone());
    }
    Ok(Results { summary, stories })
}

fn retrace(file: &FailureFile, path: &Path, catalogue: &Catalogue) -> Option<Story> {
    let workload = catalogue.find(&file.workload).ok()?.with(&file.parameters).ok()?;
    let can_repeat = file.engine.is_repeatable() && file.digest.is_some();
    let results =
        can_repeat.then(|| super::replay(path, file, workload, &SweepOptions::default()))?.ok()?;
    results.stories.into_iter().find(|story| story.failure.is_some())
}

fn sample(Part { summary, shard, .. }: &Part, catalogue: &Catalogue) -> Option<Story> {
    let workload = catalogue.find(&summary.workload).ok()?.with(&summary.parameters).ok()?;
    let trial = Trial::new(workload, shard.scripts.clone(), &shard.checks, summary.engine).ok()?;
    let is_plain = summary.strategy == Strategy::Random
        && summary.engine.is_repeatable()
        && !shard.checks.is_empty();
    let seed = summary.seeds.start;
    is_plain.then(|| Story::of_attempt(&trial, seed, &Attempt::of(seed), Keep::Glimpse))?.ok()
}

impl Summary {
    /// Adds the counts of another shard, whose rules and assertions are the same as this one's.
    fn absorb(&mut self, other: &Summary) {
        for (rule, more) in self.rules.iter_mut().zip(&other.rules) {
            rule.counts.injected += more.counts.injected;
            rule.counts.effective += more.counts.effective;
        }
        self.sometimes
            .iter_mut()
            .zip(&other.sometimes)
            .for_each(|(reached, more)| reached.runs += more.runs);
        let notes = other.notes.iter().filter(|note| !self.notes.contains(note)).cloned().collect();
        self.append(Summary { rules: Vec::new(), notes, ..other.clone() });
    }
}
