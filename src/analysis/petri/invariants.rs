//! Minimal place and transition invariants, by Farkas's algorithm.

use serde_json::Value;

use super::net::Net;

/// Their number can grow exponentially.
const ROWS_MAX: usize = 2_000;
const TOO_MANY: &str = "too many to list";

#[derive(Clone)]
struct Row {
    effect: Vec<i64>,
    weights: Vec<i64>,
}

impl Row {
    fn is_within(&self, other: &Row) -> bool {
        self.weights.iter().zip(&other.weights).all(|(&own, &other)| own == 0 || other != 0)
    }

    /// The least sum of the two that cancels a column. `None` on overflow.
    fn cancel(&self, other: &Row, column: usize) -> Option<Row> {
        let (own, others) =
            (other.effect[column].checked_abs()?, self.effect[column].checked_abs()?);
        let sum = |a: &[i64], b: &[i64]| -> Option<Vec<i64>> {
            a.iter()
                .zip(b)
                .map(|(a, b)| a.checked_mul(own)?.checked_add(b.checked_mul(others)?))
                .collect()
        };
        let (mut effect, mut weights) =
            (sum(&self.effect, &other.effect)?, sum(&self.weights, &other.weights)?);
        let divisor = weights.iter().fold(0, |a, &b| gcd(a, b));
        for number in effect.iter_mut().chain(&mut weights) {
            *number /= divisor;
        }
        Some(Row { effect, weights })
    }
}

fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The minimal weightings, none negative, under which the rows sum to zero.
fn semiflows(
    count: usize,
    columns: usize,
    entry: impl Fn(usize, usize) -> i64,
) -> Option<Vec<Vec<i64>>> {
    if count.max(columns) > ROWS_MAX {
        return None;
    }
    let row = |index| Row {
        effect: (0..columns).map(|column| entry(index, column)).collect(),
        weights: (0..count).map(|other| i64::from(other == index)).collect(),
    };
    let mut rows: Vec<_> = (0..count).map(row).collect();
    for column in 0..columns {
        let gains: Vec<_> = rows.extract_if(.., |row| row.effect[column] > 0).collect();
        let losses: Vec<_> = rows.extract_if(.., |row| row.effect[column] < 0).collect();
        if rows.len() + gains.len() * losses.len() > 2 * ROWS_MAX {
            return None;
        }
        for (gain, loss) in
            gains.iter().flat_map(|gain| losses.iter().map(move |loss| (gain, loss)))
        {
            let sum = gain.cancel(loss, column)?;
            if !rows.iter().any(|row| row.is_within(&sum)) {
                rows.retain(|row| !sum.is_within(row));
                rows.push(sum);
            }
        }
    }
    Some(rows.into_iter().map(|row| row.weights).collect())
}

fn incidence(net: &Net, place: usize, transition: usize) -> i64 {
    let weight =
        |bag: &[(usize, u32)]| bag.iter().find(|it| it.0 == place).map_or(0, |it| i64::from(it.1));
    weight(&net.transitions[transition].outputs) - weight(&net.transitions[transition].inputs)
}

fn sum<'a>(names: impl Iterator<Item = &'a String>, weights: &[i64]) -> String {
    let mut terms: Vec<_> = names.zip(weights).filter(|it| *it.1 > 0).collect();
    terms.sort_by_key(|(name, _)| (name.len(), *name));
    let term = |(name, &weight): (&String, &i64)| {
        if weight == 1 { name.clone() } else { format!("{weight}*{name}") }
    };
    terms.into_iter().map(term).collect::<Vec<_>>().join(" + ")
}

/// Each weighted sum of places that no firing changes, with its value.
pub(super) fn of_places(net: &Net) -> Value {
    let flows = semiflows(net.places.len(), net.transitions.len(), |p, t| incidence(net, p, t));
    let tokens = |weights: &[i64]| {
        net.start
            .iter()
            .fold(0_i64, |all, it| all.saturating_add(weights[it.0].saturating_mul(it.1.into())))
    };
    flows.map_or(TOO_MANY.into(), |all| {
        all.iter().map(|it| (sum(net.places.iter(), it), tokens(it))).collect()
    })
}

/// Each bag of firings that leaves a marking as it was.
pub(super) fn of_transitions(net: &Net) -> Value {
    let flows = semiflows(net.transitions.len(), net.places.len(), |t, p| incidence(net, p, t));
    let names = || net.transitions.iter().map(|it| &it.name);
    flows.map_or(TOO_MANY.into(), |all| all.iter().map(|it| sum(names(), it)).collect())
}
