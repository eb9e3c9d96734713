"""Plants mistakes in a copy of the built-in protocols, and checks that their suites catch them.

Each table beside this file is named after a folder of workloads/, whose claims.toml must catch
its mistakes. All go into one binary, in which the variable MUTANT switches one on.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import tomllib
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
SCRATCH = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "mutants"
SECONDS_MAX = 300
SWITCH = """
fn is_mutant(number: usize) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("MUTANT").ok()?.parse().ok());
    *CHOSEN == Some(number)
}
"""


@dataclass(frozen=True)
class Mutant:
    family: str
    file: str
    name: str
    # Source text in any layout. The part to replace stands between « and ».
    place: str
    replacement: str
    # Why no case can catch it, if none can.
    excuse: str | None = None

    def __str__(self) -> str:
        return f"{self.family}/{self.file}: {self.name}"


def read_tables() -> list[Mutant]:
    return [
        Mutant(table.stem, file, name, *texts)
        for table in sorted(HERE.glob("*.toml"))
        if table.stem != "pyproject"
        for file, mutants in tomllib.loads(table.read_text(encoding="utf-8")).items()
        for name, texts in mutants.items()
    ]


def locate(mutant: Mutant, source: str) -> tuple[int, int]:
    before, old, after = (
        r"\s*".join(map(re.escape, re.findall(r"\w+|\S", part)))
        for part in re.split("[«»]", mutant.place)
    )
    found = list(re.finditer(rf"{before}\s*+({old})\s*{after}", source))
    if len({match.span(1) for match in found}) != 1:
        sys.exit(f"{mutant}: its place is in the source {len(found)} times")
    return found[0].span(1)


def mutated_sources(mutants: list[Mutant]) -> dict[Path, str]:
    """Wraps each place in a switch. The old text stays whole, so that places may nest."""
    sources: dict[Path, str] = {}
    insertions: dict[Path, list[tuple[int, int, int, str]]] = {}
    for number, mutant in enumerate(mutants):
        path = Path(mutant.family, mutant.file)
        source = sources.setdefault(path, (ROOT / "workloads" / path).read_text(encoding="utf-8"))
        start, end = locate(mutant, source)
        switch = f"if crate::is_mutant({number}) {{ {mutant.replacement} }} else {{ "
        if start == end:
            edits = [(start, 1, 0, switch + "}")]
        else:
            opening, closing = ("", "") if source[end - 1] == ";" else ("(", ")")
            edits = [(start, 2, -end, opening + switch), (end, 0, -start, " }" + closing)]
        insertions.setdefault(path, []).extend(edits)
    for path, edits in insertions.items():
        for position, _, _, text in sorted(edits, reverse=True):
            sources[path] = sources[path][:position] + text + sources[path][position:]
    return sources


def build(sources: dict[Path, str]) -> None:
    """Links against the libraries of an ordinary build, so that only the protocols are compiled."""
    command = ["cargo", "build", "--locked", "--release", "--lib"]
    command.append("--message-format=json-render-diagnostics")
    built = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
    libraries = {
        artifact["target"]["name"]: Path(file)
        for artifact in map(json.loads, built.stdout.splitlines())
        for file in artifact.get("filenames", [])
        if file.endswith(".rlib")
    }
    copy = SCRATCH / "workloads"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ROOT / "workloads", copy)
    main = (copy / "main.rs").read_text(encoding="utf-8") + SWITCH
    for path, text in {**sources, Path("main.rs"): main}.items():
        (copy / path).write_text(text, encoding="utf-8")
    command = ["rustc", "--edition=2024", "-Awarnings", "-Copt-level=1", "-Cdebug-assertions"]
    command += [f"-Cincremental={SCRATCH / 'incremental'}", f"-L{libraries['serde'].parent}"]
    for name in ["misrule", "omnipaxos", "rustc_hash", "serde", "serde_json"]:
        command.append(f"--extern={name}={libraries[name]}")
    subprocess.run([*command, copy / "main.rs", "-o", SCRATCH / "misrule"], check=True)


def first_unmet(family: str, number: int | None, only: str | None = None) -> str | None:
    command = [str(SCRATCH / "misrule"), "suite", str(ROOT / "workloads" / family), "--json"]
    # A `finding` expects a failure, so to upset one is not to be caught.
    command += ["--skip-tag=long", "--skip-tag=finding"]
    command += ["--no-shrink", "--jobs=1", f"--out={SCRATCH / 'out'}"]
    with subprocess.Popen(
        command + ([f"--case={only}"] if only else []),
        env={**os.environ, "MUTANT": str(number)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE if number is None else subprocess.DEVNULL,
        text=True,
    ) as suite:
        assert suite.stdout is not None
        watchdog = threading.Timer(SECONDS_MAX, suite.kill)
        watchdog.start()
        cases = map(json.loads, suite.stdout)
        unmet = next((case["id"] for case in cases if not case["met"]), None)
        watchdog.cancel()
        if unmet is not None:
            suite.kill()
            return str(unmet)
        if suite.wait() != 0 and only is None:
            complaint = suite.stderr.read() if suite.stderr else ""
            return f"exit status {suite.returncode} {complaint}".strip()
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the mutants with one of these in a name")
    parser.add_argument("--check", action="store_true", help="only see that each place exists")
    options = parser.parse_args()
    mutants = read_tables()
    sources = mutated_sources(mutants)
    if options.check:
        print(f"{len(mutants)} mutants fit the source")
        return 0
    build(sources)
    chosen = [
        (number, mutant)
        for number, mutant in enumerate(mutants)
        if any(word in str(mutant) for word in options.words or [""])
    ]
    for family in sorted({mutant.family for _, mutant in chosen}):
        if unmet := first_unmet(family, None):
            sys.exit(f"{family} fails with no mutant: {unmet}")
    # The case that caught a mutant last time is tried first.
    memory = SCRATCH / "killers.json"
    killers: dict[str, str] = json.loads(memory.read_text()) if memory.exists() else {}
    caught = surprises = 0
    for number, mutant in chosen:
        known = killers.get(str(mutant))
        killer = known and first_unmet(mutant.family, number, known)
        killer = killer or first_unmet(mutant.family, number)
        if killer:
            caught += 1
            memory.write_text(json.dumps(killers := {**killers, str(mutant): killer}))
        is_surprise = bool(killer) == bool(mutant.excuse)
        surprises += is_surprise
        reason = mutant.excuse or "no reason given"
        fate = f"caught by {killer}" if killer else f"survives: {reason}"
        print(f"{'UNEXPECTED ' if is_surprise else ''}{mutant}: {fate}", flush=True)
    print(f"{caught} of {len(chosen)} caught, with {surprises} unexpected")
    return 1 if surprises else 0


if __name__ == "__main__":
    sys.exit(main())
