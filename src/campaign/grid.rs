//! A campaign at each point of a grid of parameters.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde_json::{Map, Value, json};

use super::{Campaign, Conclusion, Configured, Results, Scope, SweepOptions, Trial};
use crate::random::Key;
use crate::wording::counted;
use crate::{Engine, Error, Script};

const FORMAT: u64 = 1;
const POINTS_MAX: usize = 1_000;
/// The key that varies a script, unless the workload has a parameter of this name.
const NEMESIS: &str = "nemesis";

/// A parameter, and the values that it takes.
#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub key: String,
    pub values: Vec<String>,
}

impl Axis {
    /// `KEY=A,B,C`. Commas inside brackets belong to a value.
    pub fn parse(text: &str) -> Result<Axis, String> {
        let (key, list) = text.split_once('=').ok_or("write it as KEY=A,B,C")?;
        let mut depth = 0;
        let is_separator = |c| {
            depth += i32::from(matches!(c, '[' | '{')) - i32::from(matches!(c, ']' | '}'));
            c == ',' && depth == 0
        };
        let values: Vec<_> = list.split(is_separator).map(|it| it.trim().to_owned()).collect();
        if values.iter().any(String::is_empty) {
            return Err("a value is empty; write it as KEY=A,B,C".to_owned());
        }
        let mut seen = std::collections::BTreeSet::new();
        if let Some(value) = values.iter().find(|value| !seen.insert(*value)) {
            return Err(format!("the value `{value}` is given twice"));
        }
        Ok(Axis { key: key.trim().to_owned(), values })
    }
}

/// What all points have in common.
pub(crate) struct Base<'a> {
    pub workload: &'a Configured,
    pub settings: Vec<(String, Value)>,
    pub scripts: Vec<Script>,
    pub checks: &'a [String],
    pub engine: Option<Engine>,
    /// Finds the script that a value of `nemesis` names.
    pub load: &'a dyn Fn(&String) -> Result<Script, Error>,
}

pub(crate) struct Grid {
    axes: Vec<Axis>,
    /// Each with a value for each axis. The last axis changes fastest.
    points: Vec<(Vec<String>, Arc<Trial>)>,
}

pub(crate) struct Point {
    pub values: Vec<String>,
    /// Of its files, below the grid's.
    pub folder: PathBuf,
    pub results: Results,
}

pub(crate) struct Study {
    pub axes: Vec<Axis>,
    pub points: Vec<Point>,
    /// The points that a stop left out.
    pub unrun: usize,
}

fn label(axes: &[Axis], values: &[String]) -> String {
    let settings = axes.iter().zip(values).map(|(axis, value)| format!("{}={value}", axis.key));
    settings.collect::<Vec<_>>().join(", ")
}

impl Base<'_> {
    fn trial(&self, axes: &[Axis], values: &[String]) -> Result<Trial, Error> {
        let (mut settings, mut scripts) = (self.settings.clone(), self.scripts.clone());
        let has_own = self.workload.parameters().contains_key(NEMESIS);
        for (axis, value) in axes.iter().zip(values) {
            if has_own || !axis.key.eq_ignore_ascii_case(NEMESIS) {
                settings.push((axis.key.clone(), value.as_str().into()));
            } else if !value.eq_ignore_ascii_case("none") {
                scripts.push((self.load)(value)?);
            }
        }
        let workload = self.workload.with(settings.iter().map(|(key, value)| (key, value)))?;
        let engine = workload.engine_or_default(self.engine)?;
        Trial::new(workload, scripts, self.checks, engine)
    }
}

impl Grid {
    /// Refuses a grid that is too large, or that has an impossible point, before anything runs.
    pub fn new(base: &Base, axes: Vec<Axis>) -> Result<Grid, Error> {
        for (place, axis) in axes.iter().enumerate() {
            let earlier = axes[..place].iter().map(|it| &it.key);
            let mut keys = earlier.chain(base.settings.iter().map(|(key, _)| key));
            if keys.any(|key| Key::named(key) == Key::named(&axis.key)) {
                let cause = format!("`{}` is varied, and so cannot be given again", axis.key);
                return Err(Error::Input(cause));
            }
        }
        let size = axes.iter().fold(1_usize, |size, it| size.saturating_mul(it.values.len()));
        if size > POINTS_MAX {
            let cause = format!("a grid of {size} points is more than the limit of {POINTS_MAX}");
            return Err(Error::Input(cause));
        }
        let mut points = Vec::new();
        for number in 0..size {
            let mut stride = size;
            let value_of = |axis: &Axis| {
                stride /= axis.values.len();
                axis.values[number / stride % axis.values.len()].clone()
            };
            let values: Vec<_> = axes.iter().map(value_of).collect();
            let trial = base.trial(&axes, &values).map_err(|error| match error {
                Error::Input(cause) => {
                    Error::Input(format!("at {}: {cause}", label(&axes, &values)))
                }
                other => other,
            })?;
            points.push((values, Arc::new(trial)));
        }
        Ok(Grid { axes, points })
    }

    pub fn trials(&self) -> impl ExactSizeIterator<Item = &Arc<Trial>> {
        self.points.iter().map(|(_, trial)| trial)
    }

    /// Runs every point on the same seeds. The time budget is for the whole grid.
    pub fn run(
        self,
        seeds: &Range<u64>,
        is_strict: bool,
        options: &SweepOptions,
        out: &Path,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Study, Error> {
        let (started, mut runs) = (Instant::now(), 0);
        let mut study = Study { axes: self.axes, points: Vec::new(), unrun: self.points.len() };
        for (values, trial) in self.points {
            let time_budget = options.time_budget.map(|it| it.saturating_sub(started.elapsed()));
            let has_failed = options.fail_fast && study.verdict() == Conclusion::Violated;
            let is_stopped =
                options.interrupt.load(Relaxed) || time_budget.is_some_and(|it| it.is_zero());
            if has_failed || is_stopped {
                break;
            }
            let folder = Path::new("points").join((study.points.len() + 1).to_string());
            let sweep = SweepOptions { time_budget, ..options.clone() };
            let campaign =
                Campaign { trial, seeds: seeds.clone(), scope: Scope::Whole, is_strict, sweep };
            let mut results =
                campaign.run(&out.join(&folder), &mut |more| progress(runs + more))?;
            // A sample run for each of a thousand points would fill the memory.
            results.stories.retain(|story| story.failure.is_some());
            runs += results.summary.runs;
            study.unrun -= 1;
            study.points.push(Point { values, folder, results });
        }
        Ok(study)
    }
}

impl Study {
    pub fn label(&self, point: &Point) -> String {
        label(&self.axes, &point.values)
    }

    pub fn verdict(&self) -> Conclusion {
        let least = if self.unrun > 0 { Conclusion::Unknown } else { Conclusion::Holds };
        self.points.iter().map(|point| point.results.summary.verdict).fold(least, Ord::max)
    }

    /// Why the verdict is `unknown`.
    pub fn reasons(&self) -> Vec<String> {
        let of_points = self.points.iter().flat_map(|point| {
            let reasons = point.results.summary.reasons.iter();
            reasons.map(|reason| format!("at {}: {reason}", self.label(point)))
        });
        let stop = format!("the grid stopped with {} not run", counted(self.unrun, "point"));
        of_points.chain((self.unrun > 0).then_some(stop)).collect()
    }

    /// The totals, under the keys of a single campaign's summary, and then each point's own summary.
    pub fn json(&self) -> Value {
        let summaries = || self.points.iter().map(|point| &point.results.summary);
        let mut all = summaries().cloned();
        let total = all.next().map(|first| {
            all.fold(first, |mut total, summary| {
                total.append(summary);
                total
            })
        });
        let mut json = total.map_or_else(|| json!({}), |total| json!(total));
        let points = self.points.iter().map(|point| {
            let keys = self.axes.iter().map(|axis| axis.key.clone());
            let values: Map<_, _> = keys.zip(point.values.iter().map(|it| json!(it))).collect();
            let mut json = json!(point.results.summary);
            (json["name"], json["values"]) = (json!(point.values.join(",")), json!(values));
            json
        });
        (json["format"], json["verdict"]) = (json!(FORMAT), json!(self.verdict()));
        (json["reasons"], json["unrun"]) = (json!(self.reasons()), json!(self.unrun));
        json["doubts"] = json["reasons"].clone();
        json["warnings"] = summaries().flat_map(|it| it.warnings.clone()).collect();
        json["points"] = points.collect();
        // A mean over different settings means nothing.
        json.as_object_mut().map(|fields| fields.shift_remove("measurements"));
        json
    }
}
