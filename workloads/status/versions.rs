//! What the copies of the file hold.

use std::collections::BTreeMap;

use misrule::check::{Checker, Verdict};
use misrule::history::{EventKind, History, Status};

use super::file::CONTENT;

/// Version n of every copy is the nth committed update. It examines the updates applied.
pub struct Versions;

impl Checker for Versions {
    fn property(&self) -> &str {
        "versions"
    }

    fn check(&self, history: &History) -> Verdict {
        let (mut writes, mut committed, mut examined) = (BTreeMap::new(), Vec::new(), 0);
        for (event, _, kind) in history.by_nodes() {
            match kind {
                EventKind::Invoke { op, f, input } if f == "write" => _ = writes.insert(op, input),
                EventKind::Complete { op, status: Status::Ok, .. } => {
                    committed.extend(writes.remove(op))
                }
                EventKind::Note(topic, value) if topic == CONTENT => {
                    let Some((version, update)) = value.as_pair() else { continue };
                    let due = version.as_int().and_then(|it| committed.get(it as usize - 1));
                    if due != Some(&update) {
                        let who = history.who(event);
                        let text = format!(
                            "{who} applied {update} as version {version}, which no commit made it"
                        );
                        return Verdict::violated("wrong content", text, [event]);
                    }
                    examined += 1;
                }
                _ => {}
            }
        }
        Verdict::Holds { examined }
    }
}
