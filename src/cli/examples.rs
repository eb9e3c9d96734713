//! The examples at the end of each `--help`.

pub const OVERVIEW: &str = "Examples:
  misrule list
  misrule run paxos-kv --nemesis chaos
  misrule new my-protocol";

pub const LIST: &str = "Examples:
  misrule list
  misrule list 2pc --json";

pub const RUN: &str = "Examples:
  misrule run 2pc --nemesis crash --check atomicity --set bug=vote-before-log
  misrule run mini-raft --nemesis chaos --strategy swarm --seeds 5000@date --time-budget 1m";

pub const REPLAY: &str = "Examples:
  misrule replay misrule-out/2pc/failures
  misrule replay 2pc --nemesis crash --seed 7";

pub const REPORT: &str = "Examples:
  misrule run ping --shard 1/2 --out shards/1
  misrule run ping --shard 2/2 --out shards/2
  misrule report shards --out report";

pub const CHECK: &str = "Examples:
  misrule check history.edn --model cas-register
  misrule check history.edn.gz --model list-append --consistency snapshot-isolation --out report";

pub const EXPLORE: &str = "Examples:
  misrule explore 2pc --faults crash --depth 2 --check atomicity
  misrule explore e2pc-opt --faults partition --check atomicity --set link=handshake";

pub const SUITE: &str = "Examples:
  misrule suite claims.toml
  misrule suite suites --json";

pub const COMPLETIONS: &str = "Examples:
  misrule completions bash > ~/.local/share/bash-completion/completions/misrule";

pub const NEW: &str = "Examples:
  misrule new my-protocol";

pub const ANALYZE: &str = "Examples:
  misrule analyze skeen-sets 3pc --sites 3
  misrule analyze petri-reach can-packer --check live,safe";

#[cfg(unix)]
pub const MAELSTROM: &str = "Examples:
  misrule maelstrom test -w echo --bin ./my-node --time-limit 5
  misrule maelstrom test -w broadcast --bin ./my-node --node-count 5 --nemesis partition";
