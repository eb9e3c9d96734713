//! A fault in words, for tables, timelines and reports.

use std::fmt;

use super::amount::{Amount, Lasts, Nth, Span};
use super::fault::Fault;
use super::keyword::{Kind, Step, Unsynced};
use super::shorthand::{Names, Shape, Trigger};
use crate::time::rounded;

impl fmt::Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(", "))
    }
}

fn readable(span: Span) -> String {
    match span.fixed() {
        Some(Amount::Nanos(nanos)) => rounded(nanos),
        _ => span.to_string(),
    }
}

fn matching(pattern: Option<&str>) -> String {
    pattern.map_or(String::new(), |pattern| {
        format!(" matching `{}`", pattern.replace('\r', "\\r").replace('\n', "\\n"))
    })
}

impl Fault {
    fn action(&self) -> String {
        let anyone = if self.kind == Kind::Stall { "threads" } else { "any node" };
        let target = self.target.as_ref().map_or(anyone.to_owned(), Names::to_string);
        let phrase = |before: &str, names: &Option<Names>| {
            names.as_ref().map_or(String::new(), |names| format!(" {before} {names}"))
        };
        let ends = phrase("from", &self.from) + &phrase("to", &self.to);
        match (self.kind, self.explicit_groups(), &self.shape) {
            (Kind::Crash | Kind::Pause | Kind::Kill | Kind::Stop, ..) => {
                format!("{} {target}", self.kind.name())
            }
            (Kind::Stall, ..) => {
                let place =
                    self.place.as_ref().map_or(String::new(), |place| format!(" in {place}"));
                let nth = self.nth.filter(|nth| nth.high != Nth::Count(1));
                format!(
                    "stall {target}{place}{}",
                    nth.map_or(String::new(), |nth| format!(" on pass {nth}"))
                )
            }
            (Kind::Throttle, ..) => format!("throttle {target}"),
            (Kind::Own, ..) => format!("order {} at {target}", self.label()),
            (Kind::Clock, ..) => format!("skew the clock of {target}"),
            (Kind::Disk, ..) => {
                format!("give {target} a {} disk", self.mode.map_or("", |m| m.name()))
            }
            (Kind::Partition, Some(groups), _) => {
                let groups: Vec<_> = groups.iter().map(|group| format!("[{group}]")).collect();
                format!("partition {}", groups.join(" | "))
            }
            (Kind::Partition, ..) if !ends.is_empty() => format!("cut the links{ends}"),
            (Kind::Partition, _, Some(Shape::Named(pattern))) => {
                format!("partition ({}){}", pattern.name(), phrase("around", &self.target))
            }
            (Kind::Partition, ..) => format!("partition{}", phrase("around", &self.target)),
            (Kind::Lie, ..) => {
                let liar = self.target.as_ref().or(self.from.as_ref());
                let liar = liar.map_or(target, Names::to_string);
                let how = self.strategy.map_or(String::new(), |it| format!(" ({})", it.name()));
                let what = self.say.as_ref().map_or("lie".to_owned(), |say| format!("say {say}"));
                let nth = self.nth.map_or(String::new(), |nth| format!(" #{nth}"));
                let rate = self.rate.map_or(String::new(), |rate| format!(", {rate} of the time"));
                let (to, message) = (phrase("to", &self.to), phrase("in", &self.message));
                format!("have {liar} {what}{how}{to}{message}{nth}{rate}")
            }
            (Kind::Reset, ..) if !self.acts_on_messages() && ends.is_empty() => {
                format!("reset the connections of {target}")
            }
            (Kind::Reset, ..) if !self.acts_on_messages() => format!("reset the connections{ends}"),
            (Kind::Drop | Kind::Delay | Kind::Duplicate | Kind::Reset, ..) => {
                let what = self.message.as_ref().map_or("messages".to_owned(), Names::to_string);
                let what = what + &matching(self.matches.as_deref());
                let what = match (self.nth, self.rate) {
                    (Some(nth), _) => format!("{what} #{nth}"),
                    (_, Some(rate)) => format!("{rate} of {what}"),
                    _ => what,
                };
                let around =
                    if self.on.is_none() { phrase("at", &self.target) } else { String::new() };
                let verb = if self.kind == Kind::Reset {
                    "reset the connection of"
                } else {
                    self.kind.name()
                };
                format!("{verb} {what}{ends}{around}")
            }
        }
    }

    fn cause(&self, on: &Trigger) -> String {
        let acts_on_target =
            !self.acts_on_messages() && !matches!(self.kind, Kind::Partition | Kind::Reset);
        let who = match (&on.node, &self.target) {
            (Some(node), target) if !acts_on_target || Some(node) != target.as_ref() => {
                node.to_string()
            }
            (None, Some(target)) if !acts_on_target => target.to_string(),
            _ if acts_on_target => "it".to_owned(),
            _ => "a node".to_owned(),
        };
        let (verb, anything) = match on.step {
            None if on.matches.is_some() => ("sends, receives or prints", "something"),
            None => ("takes", "a step"),
            Some(Step::Send) => ("sends", "a message"),
            Some(Step::Receive) => ("receives", "a message"),
            Some(Step::Log) => ("logs", "a record"),
            Some(Step::Write) => ("writes", "a record"),
            Some(Step::Enter) => ("enters", "a state"),
            Some(Step::Print) => ("prints", "a line"),
        };
        let nth = on.nth.or(self.nth.filter(|_| !self.has_own_nth()));
        let nth = nth
            .filter(|nth| nth.high != Nth::Count(1))
            .map_or(String::new(), |nth| format!(" (#{nth})"));
        let (what, like) =
            (on.name.as_deref().unwrap_or(anything), matching(on.matches.as_deref()));
        format!("just after {who} {verb} {what}{like}{nth}")
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            Some(self.action()),
            self.by.or(self.offset).map(|by| format!("by {}", readable(by))),
            self.drift.map(|drift| format!("with {drift} drift")),
            self.unsynced.map(|unsynced| match unsynced {
                Unsynced::Lose => "losing unsynced records".to_owned(),
                Unsynced::Keep => "keeping unsynced records".to_owned(),
                Unsynced::KeepNames => "keeping unsynced names".to_owned(),
                Unsynced::Ext4 => "keeping what ext4 may".to_owned(),
            }),
            self.at.map(|at| format!("at {}", readable(at))),
            self.every.map(|every| format!("every {}", readable(every))),
            self.on.as_ref().map(|on| self.cause(on)),
            self.lasts.map(|lasts| match lasts {
                Lasts::For(span) if self.on.is_some() => format!("(lasting {})", readable(span)),
                Lasts::For(span) => format!("for {}", readable(span)),
                Lasts::Forever => "forever".to_owned(),
            }),
            self.rate
                .filter(|_| !self.acts_on_messages())
                .map(|rate| format!("({rate} of the time)")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}
