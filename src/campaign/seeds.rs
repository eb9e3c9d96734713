//! Ranges of seeds, as users write them.

use std::ops::Range;

/// `N` for `0..N`, or `A..B`, which leaves out `B`.
pub(crate) fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| {
        text.trim()
            .replace('_', "")
            .parse::<u64>()
            .map_err(|_| "write a count such as 1000, or a range such as 500..600")
    };
    let (start, end) = text.split_once("..").unwrap_or(("0", text));
    let seeds = number(start)?..number(end)?;
    if seeds.is_empty() {
        Err("that is no seeds; a range leaves out its end".to_owned())
    } else {
        Ok(seeds)
    }
}
