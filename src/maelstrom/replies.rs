//! What a reply must hold, and what it means for the history.

use serde_json::Value as Json;

use super::Service;
use super::requests::Request;
use super::wire::Body;
use crate::history::Value;

/// The error codes which promise that the operation never takes effect.
const DEFINITE: [i64; 9] = [1, 10, 11, 12, 14, 20, 21, 22, 30];

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Ok(Value),
    Fail,
    Unknown,
}

/// For a timeout, or an error with this code.
pub(super) fn unsuccessful(workload: Service, request: &Request, code: Option<i64>) -> Reply {
    let is_harmless = matches!(
        (workload, request.f),
        (Service::LinKv | Service::Broadcast, "read") | (_, "list_committed_offsets")
    );
    let is_classified = workload != Service::GSet && !workload.is_counter();
    match is_harmless || (is_classified && code.is_some_and(|code| DEFINITE.contains(&code))) {
        true => Reply::Fail,
        false => Reply::Unknown,
    }
}

/// The error says how the reply is malformed.
pub(super) fn interpret(
    workload: Service,
    request: &Request,
    body: &Body,
) -> Result<Reply, String> {
    let (f, kind) = (request.f, body.get("type").and_then(Json::as_str).unwrap_or(""));
    if kind == "error" {
        let code = body.get("code").and_then(Json::as_i64).ok_or("`code` must be an integer")?;
        return Ok(unsuccessful(workload, request, Some(code)));
    }
    if kind.strip_suffix("_ok") != Some(f) {
        return Err(format!("its type must be `{f}_ok` or `error`"));
    }
    let field = match f {
        "echo" | "txn" => Some(f),
        "generate" => Some("id"),
        "read" if workload == Service::Broadcast => Some("messages"),
        "read" => Some("value"),
        "send" => Some("offset"),
        "poll" => Some("msgs"),
        "list_committed_offsets" => Some("offsets"),
        _ => None,
    };
    let is_expected =
        |key: &str| matches!(key, "type" | "in_reply_to" | "msg_id") || Some(key) == field;
    if let Some(extra) = body.keys().find(|key| !is_expected(key)) {
        return Err(format!("`{f}_ok` has no field `{extra}`"));
    }
    let Some(field) = field else { return Ok(Reply::Ok(request.input.clone())) };
    let result = body.get(field).ok_or_else(|| format!("it lacks `{field}`"))?;
    let output = output(workload, request, result);
    output.map(Reply::Ok).map_err(|shape| format!("`{field}` must be {shape}"))
}

fn output(workload: Service, request: &Request, result: &Json) -> Result<Value, &'static str> {
    let each =
        |fits: &dyn Fn(&Json) -> bool| result.as_object().is_some_and(|it| it.values().all(fits));
    let (fits, shape) = match request.f {
        "read" if workload.is_set() => {
            let items = result.as_array().ok_or("a list")?;
            return Ok(Value::set(items.iter().map(Value::from)));
        }
        "read" if workload == Service::LinKv => return Ok((&request.fields["key"], result).into()),
        "read" | "send" => (result.is_i64(), "an integer"),
        "txn" => (
            completes(workload, &request.fields["txn"], result),
            "the request's steps, with each read filled in",
        ),
        "poll" => {
            let is_pair =
                |it: &Json| it.as_array().is_some_and(|it| it.len() == 2 && it[0].is_i64());
            let is_log = |log: &Json| log.as_array().is_some_and(|log| log.iter().all(is_pair));
            (each(&is_log), "a map from keys to lists of [offset, message]")
        }
        "list_committed_offsets" => (each(&Json::is_i64), "a map from keys to integers"),
        _ => (true, ""),
    };
    if fits { Ok(result.into()) } else { Err(shape) }
}

fn completes(workload: Service, asked: &Json, answered: &Json) -> bool {
    let matches = |(asked, answered): (&Json, &Json)| match answered.as_array().map(Vec::as_slice) {
        Some([f, key, value]) if asked[0] == "r" => {
            let is_list = workload == Service::TxnListAppend;
            *f == "r" && *key == asked[1] && (value.is_null() || value.is_array() == is_list)
        }
        _ => asked == answered,
    };
    asked.as_array().zip(answered.as_array()).is_some_and(|(asked, answered)| {
        asked.len() == answered.len() && asked.iter().zip(answered).all(matches)
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reply(workload: Service, f: &'static str, body: Json) -> Result<Reply, String> {
        let request = Request { f, fields: json!({"txn": [["r", 1, null]]}), input: Value::Nil };
        interpret(workload, &request, body.as_object().unwrap())
    }

    #[test]
    fn only_a_definite_error_is_a_failure() {
        let error = |workload, f, code| reply(workload, f, json!({"type": "error", "code": code}));
        assert_eq!(error(Service::LinKv, "cas", 22), Ok(Reply::Fail));
        assert_eq!(error(Service::LinKv, "cas", 13), Ok(Reply::Unknown));
        assert_eq!(error(Service::LinKv, "cas", 1000), Ok(Reply::Unknown));
        assert_eq!(error(Service::LinKv, "read", 13), Ok(Reply::Fail));
        assert_eq!(error(Service::GCounter, "add", 11), Ok(Reply::Unknown));
    }

    #[test]
    fn a_reply_holds_exactly_its_fields() {
        for (f, body) in [
            ("txn", json!({"type": "txn_ok"})),
            ("txn", json!({"type": "txn_ok", "txn": []})),
            ("txn", json!({"type": "txn_ok", "txn": [["r", 2, null]]})),
            ("txn", json!({"type": "txn_ok", "txn": [["r", 1, null]], "more": 1})),
            ("poll", json!({"type": "poll_ok", "msgs": {"k": [1]}})),
            ("send", json!({"type": "poll_ok", "offset": 1})),
        ] {
            assert!(reply(Service::TxnListAppend, f, body.clone()).is_err(), "{body}");
        }
    }
}
