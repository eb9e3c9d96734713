#!/usr/bin/env bash
# Finds each bug of `bugs.toml` again, and stores its shrunk failure. Name ids to do only those.
set -euo pipefail
cd "$(dirname "$0")"
. ./bugs.sh

build
out=$(mktemp -d)
trap 'rm -r "$out"' EXIT
bugs | while read -r id status package property run; do
    [[ $# -eq 0 || " $* " == *" $id "* ]] || continue
    [[ $status != rare ]] || continue
    read -ra run <<<"$run"
    # A panic from another bug may stop the sweep first, which then goes on after it.
    seed=-1
    until cp "$out/$id/failures/$property-seed-$seed.json" "failures/$id.json" 2>/dev/null; do
        misrule "$package" run "${run[@]}" --check "$property" --seeds $((seed + 1))..20000 --fail-fast \
            --out "$out/$id" >"$out/log" || true
        grep -A1 'is violated' "$out/log" || { echo "$id was not found" >&2; exit 1; }
        seed=$(grep -om1 'first by seed [0-9]*' "$out/log" | tr -dc 0-9)
    done
done
