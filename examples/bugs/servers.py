"""Keeps the stored failures of bugs in servers. It installs the releases that it needs."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from catalogue import SERVER_PATH, Bug, bugs

SEEDS_MAX = 400


def misrule(
    bug: Bug, options: argparse.Namespace, arguments: list[str], out: str
) -> dict[str, Any]:
    command = [options.misrule, *arguments, "--json", "--out", out]
    environment = {"PATH": SERVER_PATH}
    ran = subprocess.run(command, cwd=bug.folder, env=environment, capture_output=True, check=False)
    if ran.returncode > 2:
        sys.exit(f"{bug['id']}: {ran.stderr.decode()}")
    summary: dict[str, Any] = json.loads(ran.stdout)
    return summary


def replayed(bug: Bug, options: argparse.Namespace, out: str) -> list[str]:
    """The faults of the stored failure, which must still be the bug's."""
    summary = misrule(bug, options, ["replay", str(bug.stored), "--cluster", bug["run"][0]], out)
    if not any(map(bug.is_shown_by, summary["failures"])):
        sys.exit(f"{bug['id']} no longer replays: {summary['reasons'] or summary['failures']}")
    return [rule["fault"] for rule in summary["rules"]]


def replay(bug: Bug, options: argparse.Namespace, out: str) -> None:
    """Replays each stored failure."""
    replayed(bug, options, out)


def refresh(bug: Bug, options: argparse.Namespace, out: str) -> None:
    """Finds each bug again, and stores its shrunk failure."""
    sweep = ["run", *bug["run"], "--fail-fast", "--jobs", str(options.jobs)]
    sweep += ["--shrink-budget", str(options.shrink_budget)]
    seed = bug.fields.get("first_seed", 0)
    end = seed + SEEDS_MAX
    # A release may have other bugs too, and any of them stops the sweep.
    while seed < end:
        summary = misrule(bug, options, [*sweep, "--seeds", f"{seed}..{end}"], out)
        for failure in filter(bug.is_shown_by, summary["failures"]):
            file = json.loads(Path(out, failure["file"]).read_text())
            # They name the files of this host, and differ on any other.
            del file["inputs"]
            bug.stored.parent.mkdir(exist_ok=True)
            bug.stored.write_text(json.dumps(file, indent=2, ensure_ascii=False) + "\n")
            faults = replayed(bug, options, out)
            bug.stored.with_suffix(".txt").write_text("".join(f"{it}\n" for it in faults))
            print(f"  seed {failure['seed']}: {failure['explanation'][:300]}")
            return
        seed += max(summary["runs"], 1)
    sys.exit(f"{bug['id']} was not found")


def fixed(bug: Bug, options: argparse.Namespace, out: str) -> None:
    """Runs each bug's command on the release that has its fix, if that can be had."""
    if "fixed_set" in bug.fields:
        sweep = ["run", *bug["run"], "--set", bug["fixed_set"], "--jobs", str(options.jobs)]
        sweep += ["--seeds", str(bug.fixed_seeds), "--no-shrink"]
        summary = misrule(bug, options, sweep, out)
        # The fixed release may have other bugs.
        for failure in summary["failures"]:
            print(f"  {failure['property']}, seed {failure['seed']}: {failure['explanation']}")
        [tally] = (it for it in summary["properties"] if it["name"] == bug["property"])
        # A run that another bug has ended says nothing.
        failed, judged = tally["violated_runs"], summary["runs"] - tally["unknown_runs"]
        print(f"  of {summary['runs']} runs, {judged} were judged and {failed} failed")
        if failed or not tally["examined"] or judged <= summary["runs"] / 2:
            sys.exit(f"{bug['id']} is not shown to be gone")


def main() -> None:
    actions = {action.__name__: action for action in (replay, refresh, fixed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "action", choices=actions, help=" ".join(f"{n}: {it.__doc__}" for n, it in actions.items())
    )
    parser.add_argument("ids", nargs="*", help="only these bugs")
    parser.add_argument("--quick", action="store_true", help="only those marked `is_quick`")
    parser.add_argument("--misrule", default="misrule", help="the binary")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--shrink-budget", type=int, default=2_000_000, help="for `refresh`")
    options = parser.parse_args()
    options.misrule = Path(shutil.which(options.misrule) or options.misrule).resolve()
    known = {bug["id"]: bug for bug in bugs() if bug.is_in_server}
    for name in options.ids or known:
        if name not in known:
            parser.error(f"there is no bug `{name}` in a server")
        if known[name].fields.get("is_quick") or not options.quick:
            print(name, flush=True)
            known[name].build()
            with tempfile.TemporaryDirectory() as out:
                actions[options.action](known[name], options, out)


if __name__ == "__main__":
    main()
