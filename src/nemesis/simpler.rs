//! Simpler forms of a concrete schedule's parts, for shrinking to try. Each is smaller than what it
//! came from, so that shrinking ends.

use super::amount::{Amount, Lasts, Nth, Range, Span};
use super::fault::Fault;
use super::script::{Script, Skip};
use crate::Time;

fn round(nanos: i64, digits: u32) -> i64 {
    let unit =
        10_i64.pow(nanos.unsigned_abs().checked_ilog10().unwrap_or(0).saturating_sub(digits - 1));
    nanos / unit * unit
}

/// Rounder or shorter amounts, the boldest first. With `can_halve` false, only rounder ones.
fn reduced(span: Option<Span>, can_halve: bool) -> Vec<Span> {
    let Some(Amount::Nanos(nanos)) = span.and_then(Span::fixed) else { return Vec::new() };
    let shorter = [nanos / 8, nanos / 2, nanos / 4 * 3].map(|nanos| round(nanos, 1));
    // Below a tenth of a millisecond, a shorter time is no easier to read.
    let shorter = shorter.into_iter().filter(|nanos| can_halve && nanos.abs() >= 100_000);
    let mut amounts: Vec<_> = shorter.chain((1..=4).map(|digits| round(nanos, digits))).collect();
    amounts.dedup();
    amounts.into_iter().filter(|&amount| amount != nanos).map(Span::of_nanos).collect()
}

impl Fault {
    /// The same fault, so many of its messages or steps later.
    pub(crate) fn postponed(&self, steps: i64) -> Fault {
        let mut fault = self.clone();
        let count = fault.count_mut();
        if let Some(Range { low: Nth::Count(nth), .. }) = *count {
            *count = Some(Range::exactly(Nth::Count(nth.saturating_add(steps))));
        }
        fault
    }

    /// With its times to three digits.
    pub(crate) fn rounded(&self) -> Fault {
        let rounded = |span: Span| match span.fixed() {
            Some(Amount::Nanos(nanos)) if nanos != 0 => Span::of_nanos(round(nanos, 3)),
            _ => span,
        };
        let lasts = self.lasts.map(|lasts| {
            if let Lasts::For(span) = lasts { Lasts::For(rounded(span)) } else { lasts }
        });
        Fault {
            lasts,
            at: self.at.map(rounded),
            by: self.by.map(rounded),
            offset: self.offset.map(rounded),
            ..self.clone()
        }
    }

    pub(crate) fn simpler(&self) -> Vec<Fault> {
        let with = |change: &dyn Fn(&mut Fault)| {
            let mut fault = self.clone();
            change(&mut fault);
            fault
        };
        let mut forms = Vec::new();
        if self.offset.is_some() && self.drift.is_some() {
            forms.extend([with(&|fault| fault.drift = None), with(&|fault| fault.offset = None)]);
        }
        let lasts = if let Some(Lasts::For(span)) = self.lasts { Some(span) } else { None };
        forms.extend(
            reduced(lasts, true)
                .into_iter()
                .map(|span| with(&|fault| fault.lasts = Some(Lasts::For(span)))),
        );
        forms.extend(
            reduced(self.by, true).into_iter().map(|span| with(&|fault| fault.by = Some(span))),
        );
        forms.extend(
            reduced(self.offset, true)
                .into_iter()
                .map(|span| with(&|fault| fault.offset = Some(span))),
        );
        forms.extend(
            reduced(self.at, false).into_iter().map(|span| with(&|fault| fault.at = Some(span))),
        );
        forms
    }
}

impl Script {
    /// With plainer timing.
    pub(crate) fn plainer(&self) -> Vec<Script> {
        let plainer = [
            self.buggify.then(|| Script { buggify: false, ..self.clone() }),
            self.thread_priorities.then(|| Script { thread_priorities: false, ..self.clone() }),
            self.shuffle_tasks.then(|| Script { shuffle_tasks: false, ..self.clone() }),
            self.extreme_latency.then(|| Script { extreme_latency: false, ..self.clone() }),
        ];
        plainer.into_iter().flatten().collect()
    }

    /// With four times the window.
    pub(crate) fn longer(&self) -> Script {
        let window = match self.window.and_then(Span::fixed) {
            Some(Amount::Nanos(nanos)) => Some(Span::of_nanos(nanos.saturating_mul(4))),
            _ => self.window,
        };
        Script { window, ..self.clone() }
    }

    /// Healed at `time`, unless it is sooner already.
    pub(crate) fn ending_at(&self, time: Time) -> Script {
        let mut script = self.clone();
        let nanos = |span: Option<Span>| match span?.fixed()? {
            Amount::Nanos(nanos) => Some(nanos),
            Amount::Share(_) => None,
        };
        if nanos(script.window).is_some_and(|window| window > time.as_nanos()) {
            script.window = Some(Span::of_nanos(time.as_nanos()));
        }
        script
    }

    /// Healed at `time`, unless it is later already.
    pub(crate) fn lasting_until(&self, time: Time) -> Script {
        match self.window.and_then(Span::fixed) {
            Some(Amount::Nanos(nanos)) if nanos < time.as_nanos() => {
                Script { window: Some(Span::of_nanos(time.as_nanos())), ..self.clone() }
            }
            _ => self.clone(),
        }
    }

    /// With an earlier end to new work.
    pub(crate) fn shorter(&self) -> Vec<Script> {
        let shorter = reduced(self.window, true)
            .into_iter()
            .map(|span| Script { window: Some(span), ..self.clone() });
        shorter.collect()
    }

    /// Leaves out these steps too.
    pub(crate) fn skipping<'a>(mut self, skips: impl IntoIterator<Item = &'a Skip>) -> Script {
        for skip in skips {
            match self
                .skips
                .iter_mut()
                .find(|known| (&known.node, &known.point) == (&skip.node, &skip.point))
            {
                Some(known) => known.nth.extend(&skip.nth),
                None => self.skips.push(skip.clone()),
            }
        }
        for skip in &mut self.skips {
            skip.nth.sort_unstable();
        }
        self
    }
}
