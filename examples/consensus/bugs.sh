# Shared by `refresh.sh` and CI, which run in this folder.

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/../../target/examples}

# With the tests too, since their dependencies change how omnipaxos is built.
build() {
    for package in newest faulty faulty-older; do
        cargo build --quiet --locked --all-targets --manifest-path $package/Cargo.toml
    done
}

# Takes a package, and the arguments for its program.
misrule() {
    "$CARGO_TARGET_DIR/debug/consensus-$1" "${@:2}"
}

# Prints each bug's id, status, package and property, and then the arguments of its run.
bugs() {
    python3 -c '
import tomllib
for bug in tomllib.load(open("bugs.toml", "rb"))["bug"]:
    print(bug["id"], "rare" if bug.get("is_rare") else bug["status"], bug["package"], bug["property"], *bug["run"])'
}

# Each stored failure still fails, and the newest releases have the fixes. Takes the package that has the
# source which `newest` lacks, and how many seeds to try on `newest`.
check() {
    for package in newest "$1"; do
        cargo fmt --manifest-path $package/Cargo.toml --check
        cargo clippy --quiet --locked --all-targets --manifest-path $package/Cargo.toml -- -D warnings
    done
    build
    cargo test --quiet --locked --manifest-path newest/Cargo.toml

    out=$CARGO_TARGET_DIR/bugs-out
    bugs | while read -r id status package property run; do
        echo "$id"
        verdict=0
        replay=$(misrule "$package" replay "failures/$id.json" --out "$out") || verdict=$?
        [[ $verdict -eq 1 && $replay == *"$property is violated"* ]] || { tail -n 20 <<<"$replay"; exit 1; }
        if [[ $status == published ]]; then
            read -ra run <<<"$run"
            misrule newest run "${run[@]}" --seeds "$2" --out "$out" | tail -n 2
        fi
    done
}
