//! A grid's results, as a table, CSV and a page of plots.

use std::collections::BTreeSet;
use std::fmt::Write;

use askama::Template;
use tabled::builder::Builder;
use tabled::settings::object::Columns;
use tabled::settings::{Alignment, Style};

use super::place::Place;
use super::plot::{Figure, figure, short};
use super::text::repeat_command;
use crate::results::{GridResults, Measurement, Point};
use crate::wording::{counted, printable, split_stacks, with_stacks};

#[derive(Template)]
#[template(path = "grid.html")]
struct Page<'a> {
    grid: &'a GridResults,
    workload: &'a str,
    command: String,
    figures: Vec<Figure>,
    header: Vec<String>,
    rows: Vec<(String, Vec<String>)>,
    place: Option<Place>,
    properties: Vec<&'a str>,
    fault_kinds: BTreeSet<&'static str>,
}

impl Page<'_> {
    /// Each once, with the points that gave it.
    fn warnings(&self) -> Vec<(String, String)> {
        const POINTS_NAMED: usize = 8;
        let mut warnings: Vec<(String, Vec<String>)> = Vec::new();
        for point in &self.grid.points {
            for warning in point.results.summary.ruling().warnings {
                let label = self.grid.label(point);
                match warnings.iter_mut().find(|(known, _)| *known == warning) {
                    Some((_, labels)) => labels.push(label),
                    None => warnings.push((warning, vec![label])),
                }
            }
        }
        let points = |labels: &[String]| match labels.len() {
            count if count > 1 && count == self.grid.points.len() => "every point".to_owned(),
            count if count > POINTS_NAMED => {
                let others = counted(count - POINTS_NAMED, "other point");
                format!("{}; and {others}", labels[..POINTS_NAMED].join("; "))
            }
            _ => labels.join("; "),
        };
        warnings
            .iter()
            .map(|(text, labels)| (printable(text), printable(&points(labels))))
            .collect()
    }

    /// How much each property examined, and then what each kind of fault did.
    fn effort(&self, point: &Point) -> Vec<String> {
        let summary = &point.results.summary;
        let examined = self.properties.iter().map(|name| {
            let property = summary.tally.properties.iter().find(|it| it.name == *name);
            property.map(|property| property.examined.to_string())
        });
        let faults = summary.ruling().faults;
        let effects = self.fault_kinds.iter().map(|kind| {
            faults.get(kind).map(|counts| format!("{} of {}", counts.effective, counts.injected))
        });
        examined.chain(effects).map(Option::unwrap_or_default).collect()
    }
}

impl GridResults {
    /// Of the measurements, in the order in which they are declared.
    fn titles(&self) -> Vec<String> {
        let mut titles = Vec::new();
        for it in self.points.iter().flat_map(|point| &point.results.summary.tally.measurements) {
            if !titles.contains(&it.title()) {
                titles.push(it.title());
            }
        }
        titles
    }

    fn header(&self, measurements: impl IntoIterator<Item = String>) -> Vec<String> {
        let keys = self.axes.iter().map(|axis| printable(&axis.key));
        let fixed = ["verdict", "runs", "failing runs"].map(str::to_owned);
        keys.chain(fixed).chain(measurements.into_iter().map(|it| printable(&it))).collect()
    }
}

impl Point {
    fn measurement(&self, title: &str) -> Option<&Measurement> {
        self.results.summary.tally.measurements.iter().find(|it| it.title() == title)
    }

    /// The failing runs are those of the property that failed most.
    fn counts(&self) -> [String; 3] {
        let summary = &self.results.summary;
        let failing = summary.tally.properties.iter().map(|it| it.violated_runs).max().unwrap_or(0);
        [summary.verdict().to_string(), summary.tally.runs.to_string(), failing.to_string()]
    }

    fn row(&self, titles: &[String]) -> Vec<String> {
        let figures = titles.iter().map(|it| self.measurement(it).map(Measurement::text));
        let values = self.values.iter().map(|it| printable(short(it)));
        values.chain(self.counts()).chain(figures.map(Option::unwrap_or_default)).collect()
    }
}

pub(super) fn text(grid: &GridResults, program: &str) -> String {
    let titles = grid.titles();
    let mut builder = Builder::new();
    builder.push_record(grid.header(titles.clone()));
    for point in &grid.points {
        builder.push_record(point.row(&titles));
    }
    let mut table = builder.build();
    table.with(Style::psql()).modify(Columns::new(grid.axes.len() + 1..), Alignment::right());
    let mut text = String::new();
    for line in table.to_string().lines() {
        _ = writeln!(text, "{}", line.trim_end());
    }
    if !titles.is_empty() {
        text += "\nEach figure is the mean over seeds ± its 95% confidence interval.\n";
    }
    for point in &grid.points {
        for it in &point.results.summary.tally.failures {
            let heading = format!("At {}, {} is violated", grid.label(point), it.property);
            let (heading, explanation) = (printable(&heading), with_stacks(&it.explanation, "."));
            let replay = repeat_command(&point.results.summary, program, it);
            let _ = write!(text, "\n{heading}:\n  {explanation}\n  Replay it: {replay}\n");
        }
    }
    let _ = write!(text, "\nVerdict: {}\n", grid.verdict());
    for reason in &grid.reasons() {
        _ = writeln!(text, "  {}", with_stacks(reason, ""));
    }
    text
}

/// A spreadsheet would run text that starts like a formula.
fn field(text: &str) -> String {
    let is_formula =
        text.starts_with(['=', '+', '-', '@']) && !text.parse().is_ok_and(f64::is_finite);
    let text = if is_formula { format!("'{text}") } else { text.to_owned() };
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

pub(super) fn csv(grid: &GridResults) -> String {
    let titles = grid.titles();
    let header = grid.header(titles.iter().flat_map(|it| [it.clone(), format!("{it} margin")]));
    let rows = grid.points.iter().map(|point| {
        let found = titles.iter().map(|title| point.measurement(title));
        let figures = found.flat_map(|it| it.map_or([None; 2], |it| [it.mean(), it.margin()]));
        let figures = figures.map(|it| it.map(|it| it.to_string()).unwrap_or_default());
        point.values.iter().map(|it| printable(it)).chain(point.counts()).chain(figures).collect()
    });
    let line =
        |row: Vec<String>| row.iter().map(|it| field(it)).collect::<Vec<_>>().join(",") + "\n";
    [header].into_iter().chain(rows).map(line).collect()
}

pub(super) fn page(grid: &GridResults, place: Option<Place>) -> askama::Result<String> {
    let (first, titles) = (grid.summaries().next(), grid.titles());
    let link =
        |nth| format!("{}/index.html", GridResults::folder(nth).display()).replace('\\', "/");
    let rows = grid.points.iter().enumerate().map(|(nth, point)| (link(nth), point.row(&titles)));
    let mut properties = Vec::new();
    for property in grid.summaries().flat_map(|summary| &summary.tally.properties) {
        if !properties.contains(&property.name.as_str()) {
            properties.push(property.name.as_str());
        }
    }
    let page = Page {
        grid,
        workload: first.map_or("", |it| &it.workload),
        command: printable(first.map_or("", |it| &it.command)),
        figures: titles.iter().map(|title| figure(grid, title)).collect(),
        rows: rows.collect(),
        header: grid.header(titles),
        place,
        properties,
        fault_kinds: grid.summaries().flat_map(|it| it.ruling().faults.into_keys()).collect(),
    };
    page.render()
}

#[cfg(test)]
mod tests {
    use super::field;

    #[test]
    fn a_cell_is_never_a_formula() {
        assert_eq!(["-3.5", "=A1", "-x,\"y\""].map(field), ["-3.5", "'=A1", "\"'-x,\"\"y\"\"\""]);
    }
}
