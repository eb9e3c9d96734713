. ci/unoptimised.sh
raft() {
    cargo run --locked --quiet --features raft -- run raft-kv "$@"
}
raft --nemesis chaos --seeds 200 --verify-determinism
status=0
raft --nemesis chaos --seeds 100 --no-shrink --set bug=stale-read --check consistency || status=$?
[ "$status" = 1 ]
