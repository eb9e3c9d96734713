//! The results of a campaign at each point of a grid of parameters.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::judge::Scope;
use super::runs::RunResults;
use super::summary::Summary;
use super::verdict::Conclusion;
use crate::wording::counted;

/// A parameter, and the values that it takes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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

pub(crate) struct Point {
    pub values: Vec<String>,
    pub results: RunResults,
}

pub(crate) struct GridResults {
    pub axes: Vec<Axis>,
    /// The first of the grid's points, in order.
    pub points: Vec<Point>,
    /// The points that a stop left out.
    pub unrun: usize,
    /// What else was left unjudged.
    pub gaps: Vec<String>,
}

pub(crate) fn label(axes: &[Axis], values: &[String]) -> String {
    let settings = axes.iter().zip(values).map(|(axis, value)| format!("{}={value}", axis.key));
    settings.collect::<Vec<_>>().join(", ")
}

impl GridResults {
    /// Of the files of the point at this place, below the grid's.
    pub fn folder(place: usize) -> PathBuf {
        Path::new("points").join((place + 1).to_string())
    }

    pub fn label(&self, point: &Point) -> String {
        label(&self.axes, &point.values)
    }

    pub fn verdict(&self) -> Conclusion {
        let has_failed = self.summaries().any(|it| it.verdict() == Conclusion::Violated);
        Conclusion::of(has_failed, !self.reasons().is_empty())
    }

    pub fn summaries(&self) -> impl Iterator<Item = &Summary> {
        self.points.iter().map(|point| &point.results.summary)
    }

    /// What `texts` gives at each point, with the point's name before it.
    pub fn at_points(&self, texts: impl Fn(&Summary) -> Vec<String>) -> Vec<String> {
        let named = |point: &Point| {
            let label = self.label(point);
            texts(&point.results.summary).into_iter().map(move |text| format!("at {label}: {text}"))
        };
        self.points.iter().flat_map(named).collect()
    }

    /// What keeps the grid as a whole from passing.
    pub fn own_gaps(&self) -> Vec<String> {
        let stop = format!("the grid stopped with {} not run", counted(self.unrun, "point"));
        self.gaps.iter().cloned().chain((self.unrun > 0).then_some(stop)).collect()
    }

    /// Why the verdict is `unknown`.
    pub fn reasons(&self) -> Vec<String> {
        [self.at_points(|it| it.ruling().reasons), self.own_gaps()].concat()
    }

    /// The totals, under the keys of a single campaign's summary, and then each point's own summary.
    pub fn json(&self) -> Value {
        let mut all = self.summaries().cloned();
        let mut total = all.next().unwrap_or_default();
        for summary in all {
            total.join(summary);
        }
        // Each point has been judged alone, and a mean over different settings means nothing.
        let scope = std::mem::replace(&mut total.scope, Scope::Part);
        total.tally.measurements.clear();
        let mut json = total.json();
        let points = self.points.iter().map(|point| {
            let keys = self.axes.iter().map(|axis| axis.key.clone());
            let values: Map<_, _> = keys.zip(point.values.iter().map(|it| json!(it))).collect();
            let mut json = point.results.summary.json();
            (json["name"], json["values"]) = (json!(point.values.join(",")), json!(values));
            json
        });
        (json["scope"], json["verdict"]) = (json!(scope), json!(self.verdict()));
        (json["reasons"], json["unrun"]) = (json!(self.reasons()), json!(self.unrun));
        json["doubts"] = json["reasons"].clone();
        json["warnings"] = self.summaries().flat_map(|it| it.ruling().warnings).collect();
        (json["axes"], json["gaps"]) = (json!(self.axes), json!(self.gaps));
        json["points"] = points.collect();
        json
    }
}
