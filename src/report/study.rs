//! A grid's results, as a table, CSV, JSON, JUnit and a page of plots.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use askama::Template;
use tabled::builder::Builder;
use tabled::settings::object::Columns;
use tabled::settings::{Alignment, Style};

use super::plot::{Figure, figure, short};
use super::text::replay_command;
use crate::Error;
use crate::campaign::{Conclusion, Measurement, Point, Study};
use crate::files::write_whole;
use crate::wording::printable;

#[derive(Template)]
#[template(path = "study.html")]
struct Page<'a> {
    study: &'a Study,
    workload: &'a str,
    command: String,
    figures: Vec<Figure>,
    header: Vec<String>,
    rows: Vec<(String, Vec<String>)>,
}

#[derive(Template)]
#[template(path = "study.xml")]
struct Junit<'a> {
    study: &'a Study,
    workload: &'a str,
}

impl Study {
    /// Of the measurements, in the order in which they are declared.
    fn titles(&self) -> Vec<String> {
        let mut titles = Vec::new();
        for it in self.points.iter().flat_map(|point| &point.results.summary.measurements) {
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

    fn with_verdict(&self, verdict: Conclusion) -> usize {
        self.points.iter().filter(|point| point.results.summary.verdict == verdict).count()
    }
}

impl Point {
    fn measurement(&self, title: &str) -> Option<&Measurement> {
        self.results.summary.measurements.iter().find(|it| it.title() == title)
    }

    /// The failing runs are those of the property that failed most.
    fn counts(&self) -> [String; 3] {
        let summary = &self.results.summary;
        let failing = summary.properties.iter().map(|it| it.violated_runs).max().unwrap_or(0);
        [summary.verdict.to_string(), summary.runs.to_string(), failing.to_string()]
    }

    fn row(&self, titles: &[String]) -> Vec<String> {
        let figures = titles.iter().map(|it| self.measurement(it).map(Measurement::text));
        let values = self.values.iter().map(|it| printable(short(it)));
        values.chain(self.counts()).chain(figures.map(Option::unwrap_or_default)).collect()
    }

    /// Its failures, or why it has no verdict.
    fn complaint(&self) -> String {
        let summary = &self.results.summary;
        let failures = summary.failures.iter().map(|it| it.explanation.clone());
        printable(&failures.chain(summary.reasons.clone()).collect::<Vec<_>>().join("; "))
    }
}

pub(crate) fn text(study: &Study, program: &str) -> String {
    let titles = study.titles();
    let mut builder = Builder::new();
    builder.push_record(study.header(titles.clone()));
    study.points.iter().for_each(|point| builder.push_record(point.row(&titles)));
    let mut table = builder.build();
    table.with(Style::psql()).modify(Columns::new(study.axes.len() + 1..), Alignment::right());
    let mut text = String::new();
    table.to_string().lines().for_each(|line| _ = writeln!(text, "{}", line.trim_end()));
    if !titles.is_empty() {
        text += "\nEach figure is the mean over seeds ± its 95% confidence interval.\n";
    }
    for point in &study.points {
        for it in &point.results.summary.failures {
            let heading = format!("At {}, {} is violated", study.label(point), it.property);
            let (heading, explanation) = (printable(&heading), printable(&it.explanation));
            let replay = replay_command(program, &it.file, &it.replay_options);
            let _ = write!(text, "\n{heading}:\n  {explanation}.\n  Replay it: {replay}\n");
        }
    }
    let _ = write!(text, "\nVerdict: {}\n", study.verdict());
    study.reasons().iter().for_each(|reason| _ = writeln!(text, "  {}", printable(reason)));
    text
}

/// A spreadsheet would run text that starts like a formula.
fn field(text: &str) -> String {
    let is_formula =
        text.starts_with(['=', '+', '-', '@']) && !text.parse().is_ok_and(f64::is_finite);
    let text = if is_formula { format!("'{text}") } else { text.to_owned() };
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn csv(study: &Study) -> String {
    let titles = study.titles();
    let header = study.header(titles.iter().flat_map(|it| [it.clone(), format!("{it} margin")]));
    let rows = study.points.iter().map(|point| {
        let found = titles.iter().map(|title| point.measurement(title));
        let figures = found.flat_map(|it| it.map_or([None; 2], |it| [it.mean, it.margin]));
        let figures = figures.map(|it| it.map(|it| it.to_string()).unwrap_or_default());
        point.values.iter().map(|it| printable(it)).chain(point.counts()).chain(figures).collect()
    });
    let line =
        |row: Vec<String>| row.iter().map(|it| field(it)).collect::<Vec<_>>().join(",") + "\n";
    [header].into_iter().chain(rows).map(line).collect()
}

/// Writes the grid's files into `out`, and each point's below it. Gives the page's path.
pub(crate) fn write(study: &Study, program: &str, out: &Path) -> Result<PathBuf, Error> {
    let unrenderable = |cause: askama::Error| Error::Internal(cause.to_string());
    for point in &study.points {
        super::write(&point.results, program, &out.join(&point.folder))?;
    }
    let first = study.points.first().map(|point| &point.results.summary);
    let (workload, titles) = (first.map_or("", |it| &it.workload), study.titles());
    write_whole(&out.join("summary.json"), format!("{:#}\n", study.json()))?;
    write_whole(&out.join("measurements.csv"), csv(study))?;
    write_whole(&out.join("junit.xml"), Junit { study, workload }.render().map_err(unrenderable)?)?;
    let link = |point: &Point| format!("{}/index.html", point.folder.display()).replace('\\', "/");
    let page = Page {
        study,
        workload,
        command: printable(first.map_or("", |it| &it.command)),
        figures: titles.iter().map(|title| figure(study, title)).collect(),
        rows: study.points.iter().map(|point| (link(point), point.row(&titles))).collect(),
        header: study.header(titles),
    };
    let path = out.join("index.html");
    write_whole(&path, page.render().map_err(unrenderable)?)?;
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::field;

    #[test]
    fn a_cell_is_never_a_formula() {
        assert_eq!(["-3.5", "=A1", "-x,\"y\""].map(field), ["-3.5", "'=A1", "\"'-x,\"\"y\"\"\""]);
    }
}
