//! `misrule run --vary`.

use std::ops::Range;

use super::console;
use super::options::{EffortOptions, OutputOptions, TrialOptions};
use crate::campaign::{Axis, Base, Conclusion, Configured, Grid};
use crate::report::study;
use crate::wording::printable;
use crate::{Error, Script};

pub(super) fn grid(
    workload: &Configured,
    options: &TrialOptions,
    axes: Vec<Axis>,
) -> Result<Grid, Error> {
    let base = Base {
        workload,
        settings: options.settings.clone(),
        scripts: options.nemesis.iter().map(Script::load).collect::<Result<_, _>>()?,
        checks: &options.checks,
        engine: options.engine,
        load: &|name| Script::load(name),
    };
    Grid::new(&base, axes)
}

pub(super) fn run(
    grid: Grid,
    seeds: &Range<u64>,
    is_strict: bool,
    effort: &EffortOptions,
    output: &OutputOptions,
) -> Result<u8, Error> {
    let folder = output.folder(grid.trials().next().map_or("", |it| &it.workload.name))?;
    let bar =
        console::progress_bar((seeds.end - seeds.start).saturating_mul(grid.trials().len() as u64));
    let ran =
        grid.run(seeds, is_strict, &effort.sweep(), &folder, &mut |runs| bar.set_position(runs));
    bar.finish_and_clear();
    let (mut ran, program) = (ran?, console::program());
    ran.points.iter_mut().for_each(|it| it.results.summary.command = console::command_line());
    for point in &ran.points {
        let warnings = point.results.summary.warnings.iter();
        warnings.for_each(|warning| console::warn(&format!("at {}: {warning}", ran.label(point))));
    }
    // The verdict is printed even if the files cannot be written.
    let page = study::write(&ran, &program, &folder);
    let summaries = ran.points.iter().map(|point| &point.results.summary);
    for summary in summaries.filter(|it| it.verdict != Conclusion::Holds) {
        super::ci::tell_github(summary, output.json)?;
    }
    if output.json {
        console::print(&format!("{}\n", ran.json()))?;
    } else {
        console::print(&study::text(&ran, &program))?;
    }
    let page = printable(&page?.to_string_lossy());
    if !output.json {
        console::print(&format!("Report: {page}\n"))?;
    }
    Ok(ran.verdict().exit_code())
}
