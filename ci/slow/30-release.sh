# The README's main command; and a release build must give the digest that a debug build gives.
cargo run --release -- run paxos-kv --nemesis chaos
digest() {
    cargo run --quiet "$@" -- run paxos-kv --nemesis chaos --seeds 100 | grep -o 'digest [0-9a-f]*'
}
release=$(digest --release)
debug=$(digest)
[ "$release" = "$debug" ]
