"""How far the first failure of each bug that misrule found in a crate shrinks, in Markdown."""

import argparse
import sys
import tempfile
from typing import Any

from catalogue import Bug, bugs, timed

SEEDS_MAX = 20_000


def sweep(bug: Bug, profile: str, *options: str) -> tuple[dict[str, Any], float]:
    with tempfile.TemporaryDirectory() as out:
        command = [str(bug.program(profile)), "run", *bug["run"], "--check", bug["property"]]
        return timed([*command, "--fail-fast", "--jobs", "1", "--out", out, *options], bug.folder)


def first_failure(bug: Bug, profile: str) -> dict[str, Any]:
    start = 0
    # A panic from another bug may stop the sweep first.
    while start < SEEDS_MAX:
        summary, _ = sweep(bug, profile, "--no-shrink", "--seeds", f"{start}..{SEEDS_MAX}")
        failures: list[dict[str, Any]] = summary["failures"]
        for failure in failures:
            if bug.is_shown_by(failure):
                return failure
        start += summary["runs"]
    sys.exit(f"{bug['id']} was not found in {SEEDS_MAX:,} seeds")


def row(bug: Bug, profile: str) -> str:
    before = first_failure(bug, profile)
    seed = before["seed"]
    summary, seconds = sweep(bug, profile, "--seeds", f"{seed}..{seed + 1}")
    after = next(it for it in summary["failures"] if it["property"] == before["property"])
    cells = [f"`{bug['id']}`", summary["engine"], f"{before['faults']:,}", f"{after['faults']:,}"]
    cells += ["yes" if after["minimal"] else "no", f"{seconds:.1f} s"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ids", nargs="*", help="only the bugs whose id contains one of these")
    parser.add_argument(
        "--profile", default="release", help="the folder of the build under the target folder"
    )
    parser.add_argument("--no-build", action="store_true")
    options = parser.parse_args()
    print(f"| Bug | Engine | Faults before | After | Minimal | Processor time |\n|{'---|' * 6}")
    for bug in bugs():
        # The rare ones need a guided search, in which no seed stands alone.
        if bug["status"] != "found" or bug.is_in_server or bug.fields.get("is_rare"):
            continue
        if any(word in bug["id"] for word in options.ids or [""]):
            if not options.no_build:
                bug.build("--release")
            print(row(bug, options.profile), flush=True)


if __name__ == "__main__":
    main()
