//! Merging the shards of one campaign.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::sources::{Source, missing};
use crate::campaign::replay::Rerun;
use crate::results::{
    Attempt, Failure, FailureFile, RunResults, Scope, Shard, Strategy, Summary, TracedRun,
};
use crate::search::SweepOptions;
use crate::trial::{Keep, Trial};
use crate::{Catalogue, Error, Script};

pub(super) struct Part<'a> {
    source: &'a Source,
    summary: Summary,
    shard: Shard,
}

impl Part<'_> {
    pub fn load(source: &Source) -> Result<Part<'_>, Error> {
        let mut summary: Summary = source.parse()?;
        if summary.is_from_files || summary.exploration.is_some() {
            let cause = "only the results of `run` and `suite` can be merged";
            return Err(Error::in_file(&source.path, cause));
        }
        // The first release stored `--strict` only for shards.
        let words = shlex::split(&summary.command).unwrap_or_default();
        summary.strict |= source.json["strict"].is_null()
            && (words.iter().any(|word| word == "--strict")
                || source.json["reasons"].to_string().contains("\"--strict"));
        // An unsharded run is its campaign's only shard.
        let shard = summary.shard.take().unwrap_or(Shard {
            index: 1,
            count: 1,
            seeds: summary.seeds.clone(),
            strict: summary.strict,
            checks: Vec::new(),
            scripts: Vec::new(),
        });
        let (ruling, verdict) = (summary.ruling(), &source.json["verdict"]);
        let is_sound = shard.share().is_valid()
            && shard.seeds.start <= shard.seeds.end
            && shard.share().of(&shard.seeds) == summary.seeds
            && summary.tally.runs <= summary.seeds.end - summary.seeds.start
            && source.json["faults"] == json!(ruling.faults)
            && if source.json["scope"].is_null() {
                summary.tally.failures.is_empty() == (verdict != "violated")
            } else {
                *verdict == json!(ruling.verdict) && summary.strict == shard.strict
            };
        if !is_sound {
            return Err(
                source.damaged("its shard, seeds, runs, digest and verdict do not fit together")
            );
        }
        Ok(Part { source, summary, shard })
    }

    /// All that must be equal in the shards of one campaign. A script's name is only its path.
    fn campaign(&self) -> Value {
        let Part { summary: it, shard, .. } = self;
        let unnamed = |script: &Script| Script { name: String::new(), ..script.clone() };
        json!({
            "workload": it.workload, "parameters": it.parameters, "engine": it.engine, "strategy": it.strategy,
            "version of misrule": it.version, "number of shards": shard.count, "seeds": shard.seeds,
            "--strict": shard.strict, "properties": shard.checks,
            "scripts": shard.scripts.iter().map(unnamed).collect::<Vec<_>>(),
            "faults": it.tally.rules.iter().map(|rule| &rule.fault).collect::<Vec<_>>(),
        })
    }

    fn progress(&self) -> (bool, u64, bool) {
        (
            !self.summary.tally.failures.is_empty(),
            self.summary.tally.runs,
            self.summary.tally.gaps.is_empty(),
        )
    }

    fn sample(&self, catalogue: &Catalogue) -> Option<TracedRun> {
        let Part { summary, shard, .. } = self;
        let is_plain = summary.strategy == Strategy::Random && summary.engine.is_repeatable();
        if !is_plain || shard.checks.is_empty() {
            return None;
        }
        let workload = catalogue.find(&summary.workload).ok()?.with(&summary.parameters).ok()?;
        let scripts = summary.engine.as_obeyed(&shard.scripts);
        let trial = Trial::new(workload, scripts, &shard.checks, summary.engine).ok()?;
        let seed = summary.seeds.start;
        trial.sample(seed, &Attempt::of(seed), Keep::Prefix).ok()
    }
}

/// One part for each shard. Of a shard that ran twice, the try that got further counts.
fn gather(all: Vec<Part>) -> Result<BTreeMap<u64, Part>, Error> {
    let mut parts: BTreeMap<u64, Part> = BTreeMap::new();
    for part in all {
        if let Some(first) = parts.values().next() {
            let (ours, theirs) = (part.campaign(), first.campaign());
            let mut keys = ours.as_object().into_iter().flatten();
            if let Some((what, _)) = keys.find(|(key, value)| theirs[key] != **value) {
                return Err(part.source.clash(first.source, what));
            }
        }
        match parts.get(&part.shard.index) {
            Some(known)
                if known.summary.tally.runs == part.summary.tally.runs
                    && known.summary.tally.digest != part.summary.tally.digest =>
            {
                let what = "runs of the same seeds, so the code differs or is not deterministic";
                return Err(part.source.clash(known.source, what));
            }
            Some(known) if known.progress() >= part.progress() => {}
            _ => _ = parts.insert(part.shard.index, part),
        }
    }
    Ok(parts)
}

/// `None` if there are no parts.
pub(super) fn merge(parts: Vec<Part>, catalogue: &Catalogue) -> Result<Option<RunResults>, Error> {
    let parts = gather(parts)?;
    let Some(first) = parts.values().next() else { return Ok(None) };
    let Shard { count, ref seeds, strict, .. } = first.shard;
    let mut summary = first.summary.clone();
    for part in parts.values().skip(1) {
        summary.join(part.summary.clone());
    }
    summary.tally.gaps.extend(missing(count, |index| parts.contains_key(&index)));
    summary.tally.failures.clear();
    let (seeds, scope) = (seeds.clone(), Scope::Whole);
    let mut results = RunResults::new(Summary { seeds, scope, strict, ..summary });
    // Shards are in order of seed, so the first to have a failure has its lowest seed.
    for part in parts.values() {
        add_failures(&mut results, part.source, &part.summary.tally.failures, catalogue);
    }
    if results.wants_sample() {
        results.traces.extend(first.sample(catalogue));
    }
    Ok(Some(results))
}

/// The results that a stored summary was written from.
pub(super) fn restore(source: &Source, catalogue: &Catalogue) -> Result<RunResults, Error> {
    let mut results = RunResults::new(source.parse()?);
    let failures = std::mem::take(&mut results.summary.tally.failures);
    add_failures(&mut results, source, &failures, catalogue);
    Ok(results)
}

/// Takes along each distinct failure's file, and traces it again if the catalogue has its workload.
fn add_failures(
    results: &mut RunResults,
    source: &Source,
    failures: &[Failure],
    catalogue: &Catalogue,
) {
    for failure in failures {
        let is_same =
            |it: &&mut Failure| it.property == failure.property && it.kind == failure.kind;
        if let Some(known) = results.summary.tally.failures.iter_mut().find(is_same) {
            known.runs = known.runs.saturating_add(failure.runs);
            continue;
        }
        // The shard's folder has usually been moved since it was written.
        let name = failure.file.rsplit(['/', '\\']).next().unwrap_or_default();
        let path = source.path.with_file_name("failures").join(name);
        let file = FailureFile::load(&path);
        // The summary is proof enough of the failure.
        results.summary.tally.notes.extend(file.as_ref().err().map(Error::to_string));
        let traced = file.as_ref().ok().and_then(|file| retrace(file, &path, catalogue));
        let unsaved = file.ok().map(Arc::new);
        results.push(Failure { file: String::new(), unsaved, ..failure.clone() }, traced);
    }
}

fn retrace(file: &FailureFile, path: &Path, catalogue: &Catalogue) -> Option<TracedRun> {
    let workload = catalogue.find(&file.workload).ok()?.with(&file.parameters).ok()?;
    let can_repeat = file.engine.is_repeatable() && file.digest.is_some();
    let rerun = can_repeat.then(|| Rerun::of(path, file, workload, &SweepOptions::default()))?;
    rerun.ok()?.results.traces.into_iter().find(|traced| traced.failure.is_some())
}
