"""Switching in time: `python benchmarks/switching.py [SECTION]...` (all sections by default)."""

import csv
import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from common import published, run_sections, table, timed_run, verdict

TICKS = 320
#: What every binary control of heat-switching pays: α/8.
CONSTANT = 0.005 / 8


def instance(ticks: Sequence[int], most: int, gap: float, *settings: str) -> dict[str, Any]:
    times = [int(tick) / TICKS for tick in ticks]
    keys = f"model.target_times={times}", f"control.max_switches={most}", f"method.gap={gap}"
    return timed_run("heat-switching", *keys, *settings)


def figures(name: str, result: dict[str, Any], limit: float | None) -> list[Any]:
    met = result["status"] == "gap_reached" and result["wall"] <= (limit or np.inf)
    return [
        name,
        f"{result['objective']:.5e}",
        f"{result['lower_bound']:.5e}",
        result["iterations"],
        f"{result['wall']:.1f}",
        "" if limit is None else f"{limit} s: {verdict(met)}",
    ]


FIGURES = ("run", "objective", "lower bound", "nodes", "seconds", "target")


def thesis() -> None:
    if (path := published("switching.csv")) is None:
        return
    with path.open() as file:
        rows = list(csv.DictReader(file))
    results = [
        instance(row["target_ticks"].split(), int(row["max_switches"]), 0.02) for row in rows
    ]
    listed = np.array([float(row["tracking"]) + CONSTANT for row in rows])
    objectives, bounds, nodes, seconds = (
        np.array([result[key] for result in results])
        for key in ("objective", "lower_bound", "iterations", "wall")
    )
    checks = [
        ("largest objective / listed", (objectives / listed).max(), 1.02),
        ("largest lower bound / listed", (bounds / listed).max(), 1.001),
        ("largest objective / lower bound", (objectives / bounds).max(), 1.02),
        ("most seconds", seconds.max(), 20),
        ("median seconds", statistics.median(seconds), 5),
    ]
    table(
        f"The {len(rows)} instances of the thesis at a gap of 2 % (at most {nodes.max()} nodes)",
        ("figure", "measured", "at most", ""),
        ((name, f"{got:.5g}", most, verdict(got <= most)) for name, got, most in checks),
    )


def hard() -> None:
    def rows() -> Iterator[list[Any]]:
        yield figures("tuning, gap 0.1 %", timed_run("heat-switching", "method.gap=0.001"), 60)
        rng = np.random.default_rng(0)
        for draw in range(3):
            ticks = np.sort(rng.choice(np.arange(1, TICKS), 12, replace=False))
            yield figures(f"8 against 12, random {draw}", instance(ticks, 8, 0.02), 600)
        yield figures("8 against 12, evenly spaced", instance(range(24, 289, 24), 8, 0.02), 600)

    table("Past the thesis", FIGURES, rows())


def solvers() -> None:
    runs = (
        (name, timed_run("heat-switching", "model.steps=64", f"method.node_solver={name}"))
        for name in ("simplicial", "newton", "admm")
    )
    title = "Node solvers on the tuning instance, from 64 steps, at a gap of 1 %"
    table(title, FIGURES, (figures(name, result, None) for name, result in runs))


def root() -> None:
    def row(alpha: float, quoted: float) -> list[Any]:
        keys = "heat-cosine", "method.name=outer-approximation", f"method.alpha={alpha}"
        naive, tailored = (
            timed_run(*keys, f"method.relaxation={name}")["lower_bound"] * 1e3
            for name in ("naive", "tailored")
        )
        return [alpha, f"{naive:.3f}", f"{tailored:.3f}", quoted, verdict(tailored > naive)]

    quoted = {0.01: 1.02, 0.009: 1.13, 0.008: 1.24, 0.007: 1.34, 0.006: 1.45, 0.005: 1.55}
    table(
        "Root bounds of heat-cosine, times 1000",
        ("α", "naive", "tailored", "tailored, quoted from Table 6.5", "tailored is higher"),
        (row(*entry) for entry in quoted.items()),
    )


def estimate() -> None:
    import jumpset

    sys.path.insert(0, str(Path(__file__).parents[1] / "forms"))
    from heat_switching import model

    from jumpset.fem.discretization import discretize
    from jumpset.mesh_settings import ControlMeshSettings
    from jumpset.settings import SolverSettings

    description = model(jumpset.make_mesh(shape="interval", cells=50))
    problem = discretize(description, np.array([0.0, 1.0]), ControlMeshSettings(), SolverSettings())
    control = (np.abs(problem.cells.centers[:, 0] - 0.5) < 0.25).astype(float)

    def row(steps: int) -> list[Any]:
        check = problem.verify(control, steps)
        error = problem.tracking(control) - check.stepped
        return [steps, f"{error:.3e}", f"{check.estimate:.3e}", f"{check.estimate / error:.4f}"]

    header = ("time steps", "error", "estimate", "ratio")
    table("The estimate of the time-stepping error", header, map(row, (20, 80, 320, 1280, 5120)))


def runs() -> None:
    limits = {"heat-cosine": 20, "heat-plate": 300, "heat-bar": 300}
    rows = (figures(name, timed_run(name), limit) for name, limit in limits.items())
    table("Bundled runs at a gap of 1 %", FIGURES, rows)


if __name__ == "__main__":
    run_sections(thesis, hard, solvers, root, estimate, runs)
