//! A grow-only set on the `maelstrom-node` crate, which knows nothing of misrule.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use maelstrom::protocol::Message;
use maelstrom::{Node, Result, Runtime, done};
use serde_json::json;

#[derive(Default)]
struct GrowOnlySet(Mutex<BTreeSet<i64>>);

impl GrowOnlySet {
    /// Adds the elements, and gives all that it then holds.
    fn merge(&self, elements: impl IntoIterator<Item = i64>) -> BTreeSet<i64> {
        let mut set = self.0.lock().expect("no holder panics");
        set.extend(elements);
        set.clone()
    }
}

#[async_trait]
impl Node for GrowOnlySet {
    async fn process(&self, runtime: Runtime, request: Message) -> Result<()> {
        let element = request.body.extra.get("element").and_then(|it| it.as_i64());
        let all = self.merge(element);
        match request.get_type() {
            "read" => runtime.reply(request, json!({"type": "read_ok", "value": all})).await,
            "copy" => runtime.reply_ok(request).await,
            "add" => {
                for peer in runtime.neighbours() {
                    runtime.call_async(peer, json!({"type": "copy", "element": element}));
                }
                runtime.reply_ok(request).await
            }
            _ => done(runtime, request),
        }
    }
}

fn main() -> Result<()> {
    Runtime::init(async {
        Runtime::new().with_handler(Arc::new(GrowOnlySet::default())).run().await
    })
}
