# The standalone packages share the root's folder, and so its compiled dependencies.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
for package in axum-register omnipaxos-0.2.2; do
    (
        cd "examples/$package"
        cargo fmt --check
        cargo clippy --quiet --all-targets -- -D warnings
        cargo test --quiet
    )
done
# The control: the current omnipaxos holds under the script that breaks 0.2.2.
cargo run --quiet -- run paxos-kv --set servers=5 --set duration=1s --nemesis examples/omnipaxos-0.2.2/cuts.toml --seeds 500
