//! The graph of links, as users write it.

use std::collections::BTreeSet;

use crate::require;

/// Each site's neighbours. Sites count from 0 here, and from 1 in the text.
pub fn parse(text: &str, sites: usize) -> Result<Vec<BTreeSet<usize>>, String> {
    let links: Vec<(usize, usize)> = match &*text.trim().to_lowercase() {
        "ring" => (0..sites).map(|site| (site, (site + 1) % sites)).collect(),
        "line" => (1..sites).map(|site| (site - 1, site)).collect(),
        "complete" => (0..sites).flat_map(|one| (0..one).map(move |other| (one, other))).collect(),
        list => list.split(',').map(|it| link(it.trim(), sites)).collect::<Result<_, _>>()?,
    };
    let mut neighbours = vec![BTreeSet::new(); sites];
    for (one, other) in links {
        neighbours[one].insert(other);
        neighbours[other].insert(one);
    }
    let reached = closure(0, |site| neighbours[site].iter().copied().collect());
    match (0..sites).find(|site| !reached.contains(site)) {
        Some(site) => {
            Err(format!("`graph` must be connected, and no path joins sites 1 and {}", site + 1))
        }
        None => Ok(neighbours),
    }
}

fn link(text: &str, sites: usize) -> Result<(usize, usize), String> {
    let number = |it: &str| it.trim().parse::<usize>().ok();
    let (one, other) =
        text.split_once('-').and_then(|it| number(it.0).zip(number(it.1))).ok_or(format!(
            "`graph` takes `ring`, `line`, `complete` or links such as `1-2,2-3`, not `{text}`"
        ))?;
    require(
        one != other && [one, other].iter().all(|site| (1..=sites).contains(site)),
        &format!("the link `{text}` of `graph` must join two different sites from 1 to {sites}"),
    )?;
    Ok((one - 1, other - 1))
}

/// `start`, and all that `next` leads to from it.
pub fn closure(start: usize, next: impl Fn(usize) -> Vec<usize>) -> BTreeSet<usize> {
    let (mut reached, mut stack) = (BTreeSet::from([start]), vec![start]);
    while let Some(site) = stack.pop() {
        stack.extend(next(site).into_iter().filter(|it| reached.insert(*it)));
    }
    reached
}
