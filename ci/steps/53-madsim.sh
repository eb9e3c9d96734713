# The variable would replace the aliases' flags, and nothing of madsim would be tested.
unset RUSTFLAGS
. ci/unoptimised.sh
cargo madsim-clippy --locked --lib --example madsim-register --test library --test binary --bench engines -- -D warnings
cargo madsim-test --locked --example madsim-register
cargo madsim-test --locked --test library --test binary -- engines:: determinism:: madsim
