//! What the copies of the file hold, and how far the warm ones lag.

use std::time::Duration;

use misrule::check::{Checker, Verdict};
use misrule::history::{EventKind, History, Value};

pub const COMMITTED: &str = "committed";
pub const CONTENT: &str = "content";
pub const WARM_READ: &str = "a warm read of version";

/// Each commit and its event, in order. A restarted coordinator notes its last one again.
fn commits(history: &History) -> Vec<(&Value, usize)> {
    let mut commits: Vec<_> = notes(history, COMMITTED).collect();
    commits.dedup_by_key(|(update, _)| *update);
    commits
}

fn notes<'a>(history: &'a History, wanted: &'a str) -> impl Iterator<Item = (&'a Value, usize)> {
    history.by_nodes().filter_map(move |(event, _, kind)| match kind {
        EventKind::Note(topic, value) if topic == wanted => Some((value, event)),
        _ => None,
    })
}

/// Version n of every copy is the nth committed update. It examines the updates applied.
pub struct Versions;

impl Checker for Versions {
    fn property(&self) -> &str {
        "versions"
    }

    fn check(&self, history: &History) -> Verdict {
        let (commits, mut examined) = (commits(history), 0);
        for (value, event) in notes(history, CONTENT) {
            let Some((version, update)) = value.as_pair() else { continue };
            let due = version.as_int().and_then(|it| commits.get(it as usize - 1));
            if due.is_none_or(|&(due, decided)| due != update || decided > event) {
                let who = history.who(event);
                let text =
                    format!("{who} applied {update} as version {version}, which no commit made it");
                return Verdict::violated("wrong content", text, [event]);
            }
            examined += 1;
        }
        Verdict::Holds { examined }
    }
}

/// A warm read lacks no commit that is older than this. It examines warm reads.
pub struct Staleness(pub Duration);

impl Checker for Staleness {
    fn property(&self) -> &str {
        "staleness"
    }

    fn check(&self, history: &History) -> Verdict {
        let (commits, mut examined) = (commits(history), 0);
        for (version, read) in notes(history, WARM_READ) {
            examined += 1;
            let missed = version.as_int().and_then(|it| commits.get(it as usize));
            let Some(&(_, commit)) = missed else { continue };
            let (committed, now) = (history.when(commit), history.when(read));
            if now > committed + self.0 {
                let who = history.who(read);
                let text = format!(
                    "at {now} {who} read version {version}, though the next committed at {committed}"
                );
                return Verdict::violated("too old", text, [commit, read]);
            }
        }
        Verdict::Holds { examined }
    }
}
