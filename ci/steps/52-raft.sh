cargo clippy --locked --features raft --bins -- -D warnings
raft() {
    cargo run --locked --quiet --features raft -- run raft-kv "$@"
}
raft --nemesis chaos --seeds 500 --verify-determinism
status=0
raft --nemesis chaos --seeds 200 --set bug=stale-read --check consistency || status=$?
[ "$status" = 1 ]
