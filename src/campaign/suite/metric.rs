//! Metrics: values addressed into a summary's JSON, and the values or ranges expected of them.

use serde_json::Value;

/// Follows a dotted path. In a list, a step is a place from 0, an item's `name`, or `length`.
fn follow(value: &Value, path: &str) -> Option<Value> {
    let child = |step: &str| match value {
        Value::Object(fields) => fields.get(step).cloned(),
        Value::Array(items) if step == "length" => Some(items.len().into()),
        Value::Array(items) => {
            let named = items.iter().find(|item| item["name"] == step);
            named.or_else(|| items.get(step.parse::<usize>().ok()?)).cloned()
        }
        _ => None,
    };
    // A key may itself have dots, so each split is tried.
    let deeper = |(dot, _)| follow(&child(&path[..dot])?, &path[dot + 1..]);
    child(path).or_else(|| path.match_indices('.').find_map(deeper))
}

/// A path, or `a / b` for the ratio of two.
fn measure(summary: &Value, path: &str) -> Option<Value> {
    let Some((above, below)) = path.split_once(" / ") else { return follow(summary, path.trim()) };
    let number = |path: &str| follow(summary, path.trim())?.as_f64();
    serde_json::Number::from_f64(number(above)? / number(below)?).map(Value::Number)
}

pub(super) fn validate(path: &str, wanted: &Value) -> Result<(), String> {
    let Some(range) = wanted.as_object() else { return Ok(()) };
    let is_end = |(key, end): (&String, &Value)| (key == "min" || key == "max") && end.is_number();
    if range.is_empty() || !range.iter().all(is_end) {
        return Err(format!(
            "the metric `{path}` takes a value, or numbers `min` and `max`; put a dotted path in quotes"
        ));
    }
    Ok(())
}

pub(super) fn wanted(wanted: &Value) -> String {
    match (wanted.get("min"), wanted.get("max")) {
        (Some(min), Some(max)) => format!("in {min}..{max}"),
        (Some(min), None) => format!("≥ {min}"),
        (None, Some(max)) => format!("≤ {max}"),
        (None, None) => format!("= {wanted}"),
    }
}

pub(super) fn observed(summary: &Value, path: &str) -> String {
    match measure(summary, path) {
        Some(value) => format!("{path} = {value}"),
        None => format!("the summary has no `{path}`"),
    }
}

pub(super) fn shortfall(summary: &Value, path: &str, expected: &Value) -> Option<String> {
    let is_met = measure(summary, path).is_some_and(|value| match (value.as_f64(), expected) {
        (Some(number), Value::Object(_)) => {
            expected["min"].as_f64().is_none_or(|min| number >= min)
                && expected["max"].as_f64().is_none_or(|max| number <= max)
        }
        (Some(number), _) => expected.as_f64() == Some(number),
        (None, _) => value == *expected,
    });
    (!is_met).then(|| format!("{}, and it should be {}", observed(summary, path), wanted(expected)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_metric_is_met_by_its_value_or_range_alone() {
        let summary = json!({"runs": 4, "messages": 24, "list": [{"name": "6.1", "n": 2}]});
        for (path, expected, is_met) in [
            ("messages / runs", json!(6), true),
            ("messages", json!(25), false),
            ("list.6.1.n", json!({"min": 1, "max": 2}), true),
            ("list.0.n", json!({"min": 3}), false),
            ("list.length", json!(1), true),
            ("absent", json!({"max": 9}), false),
        ] {
            assert_eq!(shortfall(&summary, path, &expected).is_none(), is_met, "{path}");
        }
    }
}
