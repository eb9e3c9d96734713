//! A node for each of Maelstrom's workloads. With `bug` after its name, it makes one subtle mistake.
//!
//! ```sh
//! cargo build --example maelstrom-nodes
//! misrule maelstrom test -w broadcast --nemesis partition \
//!     --bin target/debug/examples/maelstrom-nodes broadcast bug
//! ```

mod database;
mod gossip;
mod node;

use node::{Handler, Node};
use serde_json::{Value, json};

struct Echo {
    has_bug: bool,
}

impl Handler for Echo {
    fn handle(&mut self, node: &mut Node, request: &Value) {
        let mut echo = request["body"]["echo"].clone();
        if self.has_bug {
            // A buffer that is too short for all but the first few texts.
            echo = echo.as_str().unwrap_or("").chars().take(13).collect::<String>().into();
        }
        node.reply(request, json!({"type": "echo_ok", "echo": echo}));
    }
}

struct UniqueIds {
    has_bug: bool,
    count: u64,
}

impl Handler for UniqueIds {
    fn handle(&mut self, node: &mut Node, request: &Value) {
        self.count += 1;
        // The count starts again after a restart, so something must tell the lives apart.
        let life = if self.has_bug { 0 } else { node.seed };
        node.reply(request, json!({"type": "generate_ok", "id": [node.id, life, self.count]}));
    }
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let workload = arguments.next().unwrap_or_default();
    let has_bug = arguments.next().as_deref() == Some("bug");
    match &*workload {
        "echo" => node::run(Echo { has_bug }),
        "unique-ids" => node::run(UniqueIds { has_bug, count: 0 }),
        "broadcast" | "g-set" => node::run(gossip::Set::new(workload == "broadcast", has_bug)),
        "g-counter" | "pn-counter" => {
            node::run(gossip::Counter::new(workload == "pn-counter", has_bug))
        }
        "lin-kv" if has_bug => node::run(database::Unreplicated::default()),
        "lin-kv" | "txn-list-append" | "txn-rw-register" | "kafka" => {
            node::run(database::Shared::new(has_bug));
        }
        _ => {
            eprintln!("usage: maelstrom-nodes WORKLOAD [bug]");
            std::process::exit(2);
        }
    }
}
