# Sets $misrule to the binary that `cargo test` builds. A plain build would compile the crate again,
# since the tests' dependencies change its dependencies' features.
cargo test --quiet --locked --no-run
misrule=$(realpath "${CARGO_TARGET_DIR:-target}/debug/misrule")
