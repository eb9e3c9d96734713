# Follows docs/tutorial.md, taking its code from the page.
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
. ci/binary.sh
"$misrule" new "$work/demo" --path .
. ci/unoptimised.sh
cp Cargo.lock "$work/demo"
cd "$work/demo"

# The nth block of a language.
block() {
    awk -v fence='```'"$1" -v n="$2" '/^```$/ {inside = 0} inside; $0 == fence && ++seen == n {inside = 1}' "$root/docs/tutorial.md"
}
edit() {
    local source old new
    source=$(<src/register.rs)
    old=$(block diff "$1" | sed -n 's/^-//p')
    new=$(block diff "$1" | sed -n 's/^+//p')
    [[ $source == *"$old"* ]]
    printf '%s\n' "${source%%"$old"*}$new${source#*"$old"}" >src/register.rs
}
# The command must exit with this status, and say these words.
fails() {
    local status=0
    "${@:3}" >output.txt 2>&1 || status=$?
    [ "$status" = "$1" ] && grep -q "$2" output.txt || { cat output.txt; return 1; }
}

cargo fmt --check
cargo clippy --quiet --all-targets -- -D warnings
cargo test --quiet
edit 1
fails 101 'consistency is violated' cargo test
fails 101 'unsynced record' env "$(grep -om1 'MISRULE_SEED=[0-9]*' output.txt)" cargo test survives_faults
cp -r misrule-out/survives-faults/failures regressions
fails 1 'unsynced record' cargo run -- replay regressions
edit 2
block rust 1 >>src/main.rs
cargo test --quiet
cargo run --quiet -- run register --nemesis chaos
