//! Bounds on timers: long enough never to fire falsely, and short enough to meet a deadline.

use clap::Args;

use super::Answer;
use crate::time::{exact, parse_decimal, parse_duration};

const MILLION: i128 = 1_000_000;

/// The least and the most that a step takes, in nanoseconds.
#[derive(Clone, Copy)]
struct Takes {
    min: i128,
    max: i128,
}

fn time(text: &str) -> Result<i128, String> {
    parse_duration(text).map(|duration| duration.as_nanos() as i128)
}

fn takes(text: &str) -> Result<Takes, String> {
    let (min, max) = text.split_once("..").unwrap_or((text, text));
    let takes = Takes { min: time(min)?, max: time(max)? };
    if takes.min > takes.max { Err("the range ends before it starts".into()) } else { Ok(takes) }
}

fn drift(text: &str) -> Result<i128, String> {
    let ppm = text.trim().strip_suffix('%').and_then(|number| parse_decimal(number, 10_000));
    let ppm = ppm.map(i128::from).filter(|ppm| (0..MILLION).contains(ppm));
    ppm.ok_or_else(|| "write a percentage below 100%, such as 0.5%".to_owned())
}

fn shown(nanos: i128) -> String {
    exact(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
}

/// The defaults are our example; Hill gives no figures.
#[derive(Args)]
pub(crate) struct TimeoutBounds {
    /// The site's first step before it offers the rendezvous
    #[arg(long, value_name = "MIN..MAX", default_value = "2ms..3ms", value_parser = takes)]
    t1: Takes,
    /// Its partner's step before it listens
    #[arg(long, value_name = "MIN..MAX", default_value = "0ms..5ms", value_parser = takes)]
    t2: Takes,
    /// The site's second step before it offers
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms", value_parser = takes)]
    t3: Takes,
    /// The rendezvous, acknowledgement included
    #[arg(long, value_name = "MIN..MAX", default_value = "2ms", value_parser = takes)]
    t4: Takes,
    /// How late the timer fires
    #[arg(long, value_name = "MIN..MAX", default_value = "0ms..1ms", value_parser = takes)]
    lag: Takes,
    /// When the site must have decided
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = time)]
    deadline: i128,
    /// How fast or slow its clock may run
    #[arg(long, value_name = "PERCENT", default_value = "0%", value_parser = drift)]
    drift: i128,
    /// A value for the timer, to be judged against the bounds
    #[arg(long, value_name = "TIME", value_parser = time)]
    timer: Option<i128>,
}

impl TimeoutBounds {
    pub(super) fn answer(&self) -> Answer {
        let TimeoutBounds { t1, t2, t3, t4, lag, deadline, drift, timer } = *self;
        let earliest_offer = t1.min + t3.min;
        let above = earliest_offer.max(t2.max) + t4.max - earliest_offer - lag.min;
        let above = (above * (MILLION + drift) + MILLION - 1).div_euclid(MILLION);
        let below =
            ((deadline - t1.max - t3.max - lag.max) * (MILLION - drift)).div_euclid(MILLION);
        let mut answer = Answer::default();
        answer.fact("above", shown(above));
        answer.fact("below", shown(below));
        let rule = "wait for the partner + t4 - lag < timer < deadline - t1 - t3 - lag";
        answer.judge("feasible", infeasible(rule, above, below));
        if let Some(timer) = timer {
            let (value, low, high) = (shown(timer), shown(above), shown(below));
            let early = (timer <= above).then(|| format!("{low} < {value} fails"));
            answer.judge("no-false-timeout", early);
            answer.judge("deadline", (timer >= below).then(|| format!("{value} < {high} fails")));
        }
        answer
    }
}

fn infeasible(rule: &str, above: i128, below: i128) -> Option<String> {
    (above >= below)
        .then(|| format!("infeasible: {rule} needs {} < timer < {}", shown(above), shown(below)))
}

/// The defaults are our example; Smith gives no figures.
#[derive(Args)]
pub(crate) struct ResponsiveBounds {
    /// The vote's rendezvous
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms..2ms", value_parser = takes)]
    rendezvous: Takes,
    /// The rendezvous that starts a participant
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms..2ms", value_parser = takes)]
    start: Takes,
    /// A participant's choice of its vote
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms..2ms", value_parser = takes)]
    check: Takes,
    /// The coordinator's steps between the start and the vote
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms..2ms", value_parser = takes)]
    steps: Takes,
    /// The steps from a timeout to the outcome
    #[arg(long, value_name = "MIN..MAX", default_value = "1ms..2ms", value_parser = takes)]
    finish: Takes,
    /// How late a timer fires
    #[arg(long, value_name = "MIN..MAX", default_value = "0ms..1ms", value_parser = takes)]
    lag: Takes,
    /// When every site must have decided, from the start
    #[arg(long, value_name = "TIME", default_value = "70ms", value_parser = time)]
    deadline: i128,
    /// Also judge the two-drum slider's cycle, in which a commit block takes this long
    #[arg(long, value_name = "MIN..MAX", value_parser = takes)]
    block: Option<Takes>,
    /// The slider's insertion (t10)
    #[arg(long, value_name = "MIN..MAX", default_value = "40ms", value_parser = takes, requires = "block")]
    insertion: Takes,
    /// Its withdrawal and approach (t3 + t4)
    #[arg(long, value_name = "MIN..MAX", default_value = "120ms", value_parser = takes, requires = "block")]
    travel: Takes,
    /// A drum's rotation (t1, t2)
    #[arg(long, value_name = "MIN..MAX", default_value = "30ms..40ms", value_parser = takes, requires = "block")]
    rotation: Takes,
}

impl ResponsiveBounds {
    pub(super) fn answer(&self) -> Answer {
        let ResponsiveBounds { rendezvous, start, check, steps, finish, lag, deadline, .. } = *self;
        let participant = steps.max + start.max - start.min - check.min;
        let coordinator = check.max - steps.min;
        let (mut answer, mut broken) = (Answer::default(), None);
        for (site, wait, before) in
            [("participant", participant, check), ("coordinator", coordinator, steps)]
        {
            // Smith's upper bound leaves out when the wait begins, which is added here.
            let above = rendezvous.max + wait.max(0) - lag.min;
            let below = deadline - start.max - before.max - lag.max - finish.max;
            answer.fact(&format!("{site}_above"), shown(above));
            answer.fact(&format!("{site}_below"), shown(below));
            let rule = format!("the {site}'s longest wait < timer < deadline - its other steps");
            broken = broken.or(infeasible(&rule, above, below));
        }
        answer.judge("feasible", broken);
        if let Some(block) = self.block {
            let (cycle, travel) = (2 * block.max + self.rotation.max, self.travel.min);
            let printed = self.insertion.min + travel;
            let fails = |sign, limit| {
                format!("two blocks and a rotation: {} {sign} {} fails", shown(cycle), shown(limit))
            };
            answer.judge("cycle-as-printed", (cycle > printed).then(|| fails("≤", printed)));
            // The first block must itself wait for the insertion, so that buys no time.
            answer.judge("cycle", (cycle >= travel).then(|| fails("<", travel)));
        }
        answer
    }
}
