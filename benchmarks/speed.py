"""Whole runs against an earlier release, with the split of their time and its floor.

    python benchmarks/speed.py [--release FOLDER_OR_REVISION] [ROW ...]

The floor is what PETSc's log shows for factorizations, multigrid set-up and linear solves. The two
programs take turns, so that both meet the same changes in the machine's speed.
"""

import argparse
import csv
import io
import os
import subprocess
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from common import table, timed_run, verdict

ROOT = Path(__file__).parents[1]
_WORSE = 1e-3


@dataclass(frozen=True)
class Row:
    run: str
    settings: tuple[str, ...] = ()
    #: Settings for a small run that compiles what this one needs.
    small: tuple[str, ...] = ("mesh.cells=112",)
    #: The least gain over the release, or else the most seconds and gigabytes.
    gain: float | None = None
    limits: tuple[float, float] | None = None
    ranks: int = 1
    repeats: int = 3


ROWS = {
    "start-up": Row("source", ("mesh.cells=8",), (), 1.5, repeats=9),
    "cia": Row("elliptic", gain=2),
    "btr": Row("elliptic", ("method.name=btr",), gain=2.5),
    "heat-bar": Row("heat-bar", small=(), gain=2.5),
    "convection-256": Row("convection", ("mesh.cells=256",), gain=2.5),
    "convection-512": Row("convection", ("mesh.cells=512",), gain=3, repeats=1),
    "convection-1024": Row("convection", ("mesh.cells=1024",), limits=(360, 8), repeats=1),
    "source-128": Row(
        "source", ("mesh.shape=box", "mesh.cells=128"), ("mesh.cells=24",), None, (600, 12), 2, 1
    ),
}
_BY_DEFAULT = ("start-up", "cia", "btr", "heat-bar", "convection-256")


def checkout(release: str, scratch: Path) -> Path:
    if Path(release, "app").is_dir():
        return Path(release).absolute()
    archive = subprocess.run(["git", "-C", ROOT, "archive", release], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"--release {release} is neither a checkout nor a revision of this one.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch / "release", filter="data")
    return scratch / "release"


def timed(row: Row, root: Path, scratch: Path, *settings: str) -> dict[str, Any]:
    """One run with the program in `root`."""
    log = scratch / "log.csv"
    changes = {"PYTHONPATH": str(root / "app"), "PETSC_OPTIONS": f"-log_view :{log}:ascii_csv"}
    # An installed program has its bytecode.
    changes |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(scratch / "bytecode")}
    run = str(root / "runs" / f"{row.run}.toml")
    with patch.dict(os.environ, changes):
        result = timed_run(run, *row.settings, *settings, ranks=row.ranks)
    events = (event for event in csv.reader(log.read_text().splitlines()) if len(event) > 4)
    own = [event for event in events if event[1] in ("PCSetUp", "KSPSolve") and event[2] == "0"]
    return result | {"floor": sum(float(event[4]) for event in own)}


def median_runs(row: Row, roots: list[Path], scratch: Path) -> list[dict[str, Any]]:
    """The median run of each program, after one that warms the caches."""
    for root in roots:
        timed(row, root, scratch, *row.small)
    rounds = [[timed(row, root, scratch) for root in roots] for _ in range(row.repeats)]
    by_program = zip(*rounds, strict=True)
    return [sorted(runs, key=lambda run: run["wall"])[row.repeats // 2] for runs in by_program]


def line(name: str, release: Path, scratch: Path) -> list[Any]:
    row = ROWS[name]
    new, *others = median_runs(row, [ROOT, release] if row.gain else [ROOT], scratch)
    pde, steps, gigabytes = (
        new["seconds"]["pde"],
        new["seconds"]["subproblem"],
        new["megabytes"] / 1024,
    )
    split = (new["wall"], pde, new["floor"], steps, new["wall"] - pde - steps, gigabytes)
    figures = [name, f"{new['objective']:.6g}", *(f"{part:.1f}" for part in split)]
    if row.gain is None:
        assert row.limits is not None
        met = new["wall"] <= row.limits[0] and gigabytes <= row.limits[1]
        return [*figures, "", "", "", "{} s, {} GB: ".format(*row.limits) + verdict(met)]
    (old,) = others
    gain, worse = old["wall"] / new["wall"], new["objective"] / old["objective"] - 1
    target = f"{row.gain}: {verdict(gain >= row.gain and worse <= _WORSE)}"
    return [*figures, f"{old['wall']:.1f}", f"{worse:+.3%}", f"{gain:.2f}", target]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="29ce18e", help="a checkout, or a git revision")
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; by default the first five")
    arguments = parser.parse_args()
    if not set(arguments.rows) <= set(ROWS):
        parser.error(f"Choose rows from: {', '.join(ROWS)}.")
    header = ["row", "objective", "seconds", "PDE", "its floor", "steps", "rest", "GB"]
    header += ["release's seconds", "objective against it", "gain", "target"]
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(arguments.release, Path(folder))
        rows = (line(name, release, Path(folder)) for name in arguments.rows or _BY_DEFAULT)
        table("Speed against the release", header, rows)


if __name__ == "__main__":
    main()
