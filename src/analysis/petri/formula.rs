//! Linear temporal formulas over a net, kept with negations pushed down to the atoms.

use super::net::Net;
use crate::error::unknown;

/// Sets of terms are the bits of a `u128`.
const TERMS_MAX: usize = 128;
const TOKENS_MAX: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Atom {
    True,
    Marked(usize),
    Enabled(usize),
    Fires(usize),
}

/// Operands are places in [`Query::terms`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Term {
    Is(Atom, bool),
    And(usize, usize),
    Or(usize, usize),
    Next(usize),
    Until(usize, usize),
    Release(usize, usize),
}

/// A formula's term, and its negation's.
type Both = (usize, usize);

/// A search for a firing sequence that satisfies `goal`.
pub(super) struct Query {
    pub terms: Vec<Term>,
    pub goal: usize,
    /// Whether finding one proves the property, as for `reachable:`. Otherwise it is a counterexample.
    pub is_wanted: bool,
}

struct Parser<'a> {
    net: &'a Net,
    /// The next is last.
    tokens: Vec<&'a str>,
    terms: Vec<Term>,
}

fn tokens(mut text: &str) -> Result<Vec<&str>, String> {
    let mut tokens = Vec::new();
    loop {
        text = text.trim_start();
        let word =
            text.find(|c: char| !c.is_alphanumeric() && !"_.".contains(c)).unwrap_or(text.len());
        let symbol =
            ["->", "&&", "||", "&", "|", "!", "(", ")"].into_iter().find(|it| text.starts_with(it));
        let length = match (symbol, text.strip_prefix('"')) {
            _ if text.is_empty() => return Ok(tokens.into_iter().rev().collect()),
            _ if tokens.len() == TOKENS_MAX => return Err("the formula is too long".to_owned()),
            (Some(symbol), _) => symbol.len(),
            (_, Some(rest)) => rest.find('"').ok_or("a quote is not closed")? + 2,
            _ if word > 0 => word,
            _ => return Err(format!("cannot read the formula from `{text}`")),
        };
        tokens.push(&text[..length]);
        text = &text[length..];
    }
}

impl Query {
    pub fn parse(text: &str, net: &Net) -> Result<Query, String> {
        let wanted = text.trim().strip_prefix("reachable").map(|it| it.trim_start_matches(':'));
        let mut parser = Parser { net, tokens: tokens(wanted.unwrap_or(text))?, terms: Vec::new() };
        let formula = parser.implication()?;
        if let Some(extra) = parser.tokens.last() {
            return Err(format!("`{extra}` is out of place in the formula"));
        }
        let goal = if wanted.is_some() { parser.eventually(formula).0 } else { formula.1 };
        if parser.terms.len() > TERMS_MAX {
            return Err(format!("the formula has more than {} parts", TERMS_MAX / 2));
        }
        Ok(Query { terms: parser.terms, goal, is_wanted: wanted.is_some() })
    }
}

fn not((formula, negation): Both) -> Both {
    (negation, formula)
}

impl Parser<'_> {
    fn both(&mut self, formula: Term, negation: Term) -> Both {
        let [formula, negation] = [formula, negation].map(|term| {
            self.terms.iter().position(|known| *known == term).unwrap_or_else(|| {
                self.terms.push(term);
                self.terms.len() - 1
            })
        });
        (formula, negation)
    }

    fn atom(&mut self, atom: Atom) -> Both {
        self.both(Term::Is(atom, true), Term::Is(atom, false))
    }

    fn or(&mut self, a: Both, b: Both) -> Both {
        self.both(Term::Or(a.0, b.0), Term::And(a.1, b.1))
    }

    fn until(&mut self, a: Both, b: Both) -> Both {
        self.both(Term::Until(a.0, b.0), Term::Release(a.1, b.1))
    }

    fn eventually(&mut self, formula: Both) -> Both {
        let always_true = self.atom(Atom::True);
        self.until(always_true, formula)
    }

    fn eat(&mut self, choices: &[&str]) -> bool {
        self.tokens.pop_if(|token| choices.contains(token)).is_some()
    }

    fn implication(&mut self) -> Result<Both, String> {
        let mut left = self.conjunction()?;
        while self.eat(&["|", "||"]) {
            let right = self.conjunction()?;
            left = self.or(left, right);
        }
        if self.eat(&["->"]) {
            let right = self.implication()?;
            left = self.or(not(left), right);
        }
        Ok(left)
    }

    fn conjunction(&mut self) -> Result<Both, String> {
        let mut left = self.waiting()?;
        while self.eat(&["&", "&&"]) {
            let right = self.waiting()?;
            left = not(self.or(not(left), not(right)));
        }
        Ok(left)
    }

    fn waiting(&mut self) -> Result<Both, String> {
        let left = self.unary()?;
        let is_weak = self.eat(&["W"]);
        if !is_weak && !self.eat(&["U"]) {
            return Ok(left);
        }
        let right = self.waiting()?;
        if !is_weak {
            return Ok(self.until(left, right));
        }
        // A weak until fails only if both sides are false before the right one has been true.
        let either = self.or(left, right);
        Ok(not(self.until(not(right), not(either))))
    }

    fn unary(&mut self) -> Result<Both, String> {
        let token = self.tokens.pop().ok_or("the formula ends too soon")?;
        if token.chars().all(|c| "!GFX".contains(c)) {
            let operand = self.unary()?;
            return Ok(token.chars().rev().fold(operand, |it, operator| match operator {
                '!' => not(it),
                'G' => not(self.eventually(not(it))),
                'F' => self.eventually(it),
                _ => self.both(Term::Next(it.0), Term::Next(it.1)),
            }));
        }
        let inner = match token {
            "(" => self.implication()?,
            "enabled" if self.eat(&["("]) => {
                let name = self.tokens.pop().unwrap_or("").trim_matches('"');
                self.atom(Atom::Enabled(self.net.find_transition(name)?))
            }
            "true" => return Ok(self.atom(Atom::True)),
            "false" => return Ok(not(self.atom(Atom::True))),
            name => return self.named(name.trim_matches('"')),
        };
        if self.eat(&[")"]) { Ok(inner) } else { Err("a bracket is not closed".to_owned()) }
    }

    fn named(&mut self, name: &str) -> Result<Both, String> {
        let net = self.net;
        match (net.find_place(name), net.transitions.iter().position(|it| it.name == name)) {
            (Some(place), None) => Ok(self.atom(Atom::Marked(place))),
            (None, Some(transition)) => Ok(self.atom(Atom::Fires(transition))),
            (Some(_), Some(_)) => Err(format!("`{name}` is both a place and a transition")),
            (None, None) => {
                let all = net.places.iter().chain(net.transitions.iter().map(|it| &it.name));
                Err(unknown("place or transition", name, all))
            }
        }
    }
}
