//! An analysis's answer, for a terminal.

use serde_json::Value;

use crate::analysis::Answer;
use crate::wording::printable;

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".to_owned(),
        Value::Array(items) => items.iter().map(inline).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

pub(crate) fn answer_text(answer: &Answer) -> String {
    let mut lines = Vec::new();
    for (name, value) in &answer.facts {
        let name = name.replace('_', " ");
        match value {
            Value::Object(rows) if rows.is_empty() => {}
            Value::Object(rows) => {
                lines.push(format!("{name}:"));
                lines.extend(rows.iter().map(|(key, row)| format!("  {key}: {}", inline(row))));
            }
            _ => lines.push(format!("{name}: {}", inline(value))),
        }
    }
    lines.push(String::new());
    lines.extend(answer.properties.iter().map(|(name, evidence)| match evidence {
        Some(evidence) => format!("{name} is violated: {evidence}"),
        None => format!("{name} holds"),
    }));
    lines.push(format!("Verdict: {}", answer.verdict().0));
    lines.extend(answer.reasons.iter().map(|reason| format!("  {reason}")));
    lines.iter().map(|line| printable(line) + "\n").collect()
}
