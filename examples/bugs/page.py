"""Writes docs/reference/bugs.md from the `bugs.toml` files and the stored failures. Build first."""

import argparse
import itertools
import json
import shlex
import subprocess
import sys
import tempfile
from typing import Any

from catalogue import EXAMPLES, Bug, bugs, tables

PAGE = EXAMPLES.parent / "docs/reference/bugs.md"
FAULTS_LISTED = 8
HEAD = """<!-- examples/bugs/page.py writes this page. -->
# Bugs in real systems

misrule found each of these with general properties. Run a command in the folder that its entry
links to, or give `replay` and the stored file in place of `run` and its arguments. CI replays each
stored failure. [Performance](performance.md#published-bugs) has the time that it takes to find the
published ones.

For a server, `examples/servers/install.sh` installs the release that a command names: give it
`NAME=VERSION` for conda-forge's, or `NAME/trixie` for Debian 13's. `replay` needs `--cluster` and
the command's cluster file. `examples/bugs/servers.py` does both for all of them. Each entry says
whether its script is a stock one, or was aimed at the bug.

We have not reported the new ones to their makers. A search for a report was of a stored copy of the
tracker, which may lack recent threads.
"""
HUNTS_HEAD = """
## Hunts

A hunt is a long sweep of one release. The arguments follow `run`, and the crates had their debug
assertions on. Which run a seed gives changes with the search, so a command may now meet other runs.
A sweep keeps the first failure of each kind, and unless a row says more we examined only those.
`examples/bugs/hunt.py` carries on the hunts of [servers](../guides/servers.md).
"""
# By status: the title of its section, and its word in the overview.
SECTIONS = {
    "found": ("In the newest releases that we could run", "In the newest that we ran"),
    "outdated": ("In an older release", "Not seen in the newest"),
    "published": ("Fixed by their makers", "Fixed in {fixed}"),
    "reported": ("Reported by others, with no fixed release that we could run", "Reported"),
}


def faults_of(bug: Bug, profile: str) -> list[str]:
    if bug.is_in_server:
        # `servers.py refresh` has put them in words, so that this page needs no server.
        return bug.stored.with_suffix(".txt").read_text().splitlines()
    with tempfile.TemporaryDirectory() as out:
        command = [str(bug.program(profile)), "replay", str(bug.stored), "--json", "--out", out]
        replay = subprocess.run(command, cwd=bug.folder, capture_output=True, check=False)
    return [rule["fault"] for rule in json.loads(replay.stdout)["rules"]]


def schedule(bug: Bug, profile: str) -> str:
    stored, faults = bug.stored.relative_to(bug.folder), faults_of(bug, profile)
    more = [f"and {len(faults) - FAULTS_LISTED} more"] if len(faults) > FAULTS_LISTED else []
    words = "; ".join(faults[:FAULTS_LISTED] + more) or "No fault"
    return f"{words} ([file](../../examples/{bug.folder.name}/{stored}))"


def entry(bug: Bug, profile: str) -> str:
    fixed = f", fixed in {bug['fixed']}" if "fixed" in bug.fields else ""
    package = bug.fields.get("package")
    program = f"cargo run --manifest-path {package}/Cargo.toml --" if package else "misrule"
    place = f"[`examples/{bug.folder.name}`](../../examples/{bug.folder.name})"
    rows = {
        "Release": f"{bug['system']} {bug['faulty']}{fixed}",
        "Property": f"`{bug['property']}`",
        "Shrunk schedule": schedule(bug, profile),
        "Command": f"`{program} run {shlex.join(bug['run'])}`, in {place}",
        "Report": bug["report"],
        "Confirmed": bug["confirmed"],
    }
    if "fixed_set" in bug.fields:
        rows["Gone"] = f"In {bug.fixed_seeds} seeds with `--set {bug['fixed_set']}`."
    facts = "".join(f"- **{name}:** {text}\n" for name, text in rows.items())
    return f"\n### {bug['id']}\n\n{bug['summary']}\n\n{facts}"


def hunts() -> str:
    text = HUNTS_HEAD
    listed = sorted((hunt for _, hunt in tables("hunt")), key=release_of)
    for release, group in itertools.groupby(listed, release_of):
        own = list(group)
        minutes, runs = (sum(hunt[key] for hunt in own) for key in ["cpu_minutes", "runs"])
        text += f"\n### {release}: {minutes:.{int(minutes < 10)}f} CPU minutes, {runs:,} runs\n\n"
        text += "| CPU minutes | Runs | Arguments | Result |\n|---|---|---|---|\n"
        for hunt in own:
            size = f"{hunt['cpu_minutes']} | {hunt['runs']:,}"
            text += f"| {size} | `{shlex.join(hunt['run'])}` | {hunt['result']} |\n"
    return text


def release_of(hunt: dict[str, Any]) -> str:
    return f"{hunt['system']} {hunt['release']}"


def overview() -> str:
    text = "\n| Bug | Release | Property | State |\n|---|---|---|---|\n"
    for status, (_, state) in SECTIONS.items():
        for bug in (it for it in bugs() if it["status"] == status):
            name, release = f"[{bug['id']}](#{bug['id']})", f"{bug['system']} {bug['faulty']}"
            text += f"| {name} | {release} | `{bug['property']}` | {state.format(**bug.fields)} |\n"
    return text


def page(profile: str) -> str:
    text = HEAD + overview()
    for status, (title, _) in SECTIONS.items():
        entries = (entry(bug, profile) for bug in bugs() if bug["status"] == status)
        text += f"\n## {title}\n" + "".join(entries)
    return text + hunts()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only say if the page is out of date")
    parser.add_argument("--profile", default="debug", help="the folder of the build to replay with")
    options = parser.parse_args()
    if not options.check:
        PAGE.write_text(page(options.profile))
    elif PAGE.read_text() != page(options.profile):
        sys.exit(f"{PAGE} is out of date; run {sys.argv[0]}")


if __name__ == "__main__":
    main()
