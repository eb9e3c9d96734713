//! The plain text form of a net: `name: inputs > outputs`, and `start {places}`.

use std::collections::BTreeSet;

use super::net::{Bag, Net, Transition, add, named};

/// A line from 1, and what is wrong there.
pub(super) type Mistake = (usize, String);

fn is_name(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c))
}

/// Places such as `1 2*buffer`, with or without braces.
pub(super) fn bag(net: &mut Net, text: &str) -> Result<Bag, String> {
    let text = text.trim();
    let inner = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
    let mut bag = Bag::new();
    for word in inner.split(|c: char| c.is_whitespace() || c == ',').filter(|it| !it.is_empty()) {
        let (count, name) = word.split_once('*').unwrap_or(("1", word));
        match count.parse() {
            Ok(count) if is_name(name) => add(&mut bag, net.place(&named('p', name)), count),
            _ => {
                return Err(format!(
                    "`{word}` is not a place; write a name, or a count and a name as in 2*p1"
                ));
            }
        }
    }
    Ok(bag)
}

/// A line may hold several.
fn transitions(net: &mut Net, line: &str) -> Result<(), String> {
    const FORM: &str = "write a transition as `name: inputs > outputs`";
    let parts: Vec<_> = line.split(':').map(str::trim).collect();
    let mut name = parts[0];
    if parts.len() == 1 {
        return Err(format!("{FORM}, or the first marking as `start {{places}}`"));
    }
    for (index, part) in parts.iter().enumerate().skip(1) {
        let is_last = index + 1 == parts.len();
        let split = if is_last { Some((*part, "")) } else { part.rsplit_once(char::is_whitespace) };
        let (arcs, next) = split.ok_or(FORM)?;
        let (inputs, outputs) = arcs.split_once("->").or(arcs.split_once('>')).ok_or(FORM)?;
        let bare = name.strip_prefix('*').unwrap_or(name);
        if !is_name(bare) {
            return Err(format!("`{name}` is not a name; {FORM}"));
        }
        let (inputs, outputs) = (bag(net, inputs)?, bag(net, outputs)?);
        let (name, is_starred) = (named('t', bare), std::mem::replace(&mut name, next) != bare);
        net.transitions.push(Transition {
            name,
            inputs,
            outputs,
            is_starred,
            is_environment: false,
        });
    }
    Ok(())
}

fn line(net: &mut Net, line: &str, has_start: &mut bool) -> Result<(), String> {
    let (keyword, rest) =
        line.split_at(line.find(|c: char| !c.is_alphabetic()).unwrap_or(line.len()));
    let is_keyword = rest.starts_with([' ', '\t', '{', ':']) && !rest.contains('>');
    let places = rest.trim_start().trim_start_matches(':');
    match &*keyword.to_lowercase() {
        "formula" if rest.starts_with(' ') => {
            let (name, text) = rest.split_once(':').ok_or("write it as `formula name: text`")?;
            net.formulas.push((name.trim().to_owned(), text.trim().to_owned()));
        }
        "start" if is_keyword && std::mem::replace(has_start, true) => {
            return Err("a second `start`".into());
        }
        "start" if is_keyword => net.start = bag(net, places)?,
        "input" if is_keyword => {
            let input = bag(net, places)?;
            net.inputs.push(input);
        }
        "environment" if is_keyword => {
            for word in places.split_whitespace() {
                let transition = net.find_transition(word)?;
                net.transitions[transition].is_environment = true;
            }
        }
        _ => transitions(net, line)?,
    }
    Ok(())
}

pub(super) fn parse(text: &str) -> Result<Net, Mistake> {
    let (mut net, mut has_start, mut names) = (Net::default(), false, BTreeSet::new());
    let mut formula_lines = Vec::new();
    for (number, whole) in (1..).zip(text.lines()) {
        let content = whole.split('#').next().unwrap_or("").trim();
        if !content.is_empty() {
            line(&mut net, content, &mut has_start).map_err(|cause| (number, cause))?;
        }
        formula_lines.resize(net.formulas.len(), number);
        for transition in &net.transitions[names.len()..] {
            if !names.insert(transition.name.clone()) {
                return Err((number, format!("a second transition named {}", transition.name)));
            }
        }
    }
    let last = text.lines().count().max(1);
    if net.transitions.is_empty() || !has_start {
        return Err((last, "a net needs a transition, and a line `start {places}`".to_owned()));
    }
    for ((_, formula), number) in net.formulas.iter().zip(formula_lines) {
        super::formula::Query::parse(formula, &net).map_err(|cause| (number, cause))?;
    }
    Ok(net)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_may_hold_several_transitions_with_weights() {
        let net = parse("*1: 1 1>2   t: 3*x -> # comment\nstart {2*1}").unwrap();
        assert_eq!(net.places, ["p1", "p2", "x"]);
        assert_eq!(
            (&net.transitions[0].inputs, &net.transitions[1].inputs),
            (&vec![(0, 2)], &vec![(2, 3)])
        );
        assert!(net.transitions[0].is_starred && !net.transitions[1].is_starred);
    }

    #[test]
    fn a_mistake_has_its_line() {
        for bad in ["2: 1 2", "1: 2>1", "2: 1>2>3", "start {1", "hello", "formula f: G p9"] {
            assert_eq!(parse(&format!("1: 1>2\n{bad}\nstart {{1}}")).unwrap_err().0, 2, "{bad}");
        }
    }
}
