"""Quality and speed of the trust-region step.

Usage: python benchmarks/steps.py [grids] [lines] [exact] [from_runs]    (all four by default)
"""

import csv
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

from common import published, run_sections, table, verdict

# isort: split
import numpy as np
from scipy import sparse

import jumpset
from jumpset.integer import milp
from jumpset.integer.steps.subproblem import Subproblem

RECORDED_RUNS = {
    "triangles": ("convection", {"mesh.cells": 24, "control.mesh": "cells"}),
    "tetrahedra": ("source", {"mesh.shape": "box", "mesh.cells": 8, "control.mesh": "cells"}),
    "three values": ("convection", {"mesh.cells": 48, "control.values": [0, 1, 2]}),
}
INSTANCES_PER_RUN = 12


class Instance(NamedTuple):
    cells: jumpset.Cells
    cost: np.ndarray
    current: np.ndarray
    values: Any
    tv_weight: float
    radius: float


def timed_step(instance: Instance, solver: str = "auto") -> tuple[jumpset.Step, float]:
    started = time.perf_counter()
    step = jumpset.trust_region_step(*instance, solver=solver)
    return step, time.perf_counter() - started


def share(reduction: float, best: float, noise: float = 1e-12) -> float:
    return 1.0 if best <= noise else min(1.0, reduction / best)


def instances(name: str) -> dict[int, list[tuple[Instance, float]]]:
    """The published instances by size, each with the best known reduction."""
    by_size: dict[int, list[tuple[Instance, float]]] = {}
    if (folder := published(name)) is None:
        return by_size
    for row in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        n, budget, data = int(row["n"]), int(row["budget"]), np.load(folder / row["file"])
        cost, current = data["c"].ravel(), data["x"].ravel().astype(float)
        if name == "step-2d":
            instance = Instance(
                jumpset.Cells.grid((n, n)), cost / n, current, [0, 1], 1, budget / n**2
            )
        else:
            alpha = float(row["alpha"])
            instance = Instance(jumpset.Cells.grid(n), cost, current, [0, 1, 2], alpha, budget / n)
        by_size.setdefault(n, []).append((instance, -float(row["best"])))
    return dict(sorted(by_size.items()))


def plain_highs(instance: Instance, time_limit: float | None = None) -> tuple[float, float]:
    """Reduction and seconds of HiGHS on the usual MILP, started from the zero step.

    The values must be whole and consecutive. The variables are the control, the heights of its
    jumps and, unless it is binary, its distances from the current one.
    """
    cells, cost, current, values, tv_weight, radius = instance
    count, edges = len(cells), len(cells.edges)
    same, each_edge = sparse.eye_array(count, format="csr"), sparse.eye_array(edges)
    jump = same[cells.edges[:, 0]] - same[cells.edges[:, 1]]
    volumes, budget = cells.volumes / cells.volumes.mean(), radius / cells.volumes.mean()
    blocks, upper = [[jump, -each_edge], [-jump, -each_edge]], [np.zeros(2 * edges)]
    costs, start = [cost, tv_weight * cells.areas], [current, np.abs(jump @ current)]
    if len(values) == 2:
        away = np.where(current == min(values), volumes, -volumes)
        blocks.append([sparse.csr_array(away[None]), None])
        upper.append([budget + away @ current])
    else:
        blocks = [[*row, None] for row in blocks]
        blocks += [[same, None, -same], [-same, None, -same]]
        blocks.append([None, None, sparse.csr_array(volumes[None])])
        upper += [current, -current, [budget]]
        costs.append(np.zeros(count))
        start.append(np.zeros(count))
    objective, zero_step = np.concatenate(costs), np.concatenate(start)
    is_control = np.arange(len(objective)) < count
    program = milp.Program(
        objective,
        sparse.block_array(blocks),
        row_upper=np.concatenate(upper),
        lower=np.where(is_control, min(values), 0),
        upper=np.where(is_control, max(values), np.inf),
        integer=is_control,
        offset=-objective @ zero_step,
    )
    started = time.perf_counter()
    found = milp.solve(program, "highs", start=zero_step, time_limit=time_limit)
    return -found.objective, time.perf_counter() - started


def recorded(run: str, settings: dict[str, Any]) -> list[Instance]:
    """Subproblems spread evenly over all those of a SLIP run."""
    seen = []

    class Recorder(Subproblem):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.arguments = arguments[:5]

        def step(self, radius: float, time_limit: float | None = None) -> jumpset.Step:
            seen.append(Instance(*self.arguments, radius))
            return super().step(radius, time_limit)

    with patch("jumpset.methods.trust_region.slip.Subproblem", Recorder):
        jumpset.run(run, settings)
    return [seen[i] for i in np.unique(np.linspace(0, len(seen) - 1, INSTANCES_PER_RUN, dtype=int))]


def grid_rows() -> Iterator[list[Any]]:
    for n, group in instances("step-2d").items():
        results = [(*timed_step(instance), best) for instance, best in group]
        shares = np.array([share(step.predicted_reduction, best) for step, _, best in results])
        close, median = np.mean(shares >= 0.99), np.median([result[1] for result in results])
        wrong = sum(step.bound < best - 1e-7 for step, _, best in results)
        met = shares.mean() >= 0.99 and close >= 0.9 and median <= 0.5 and not wrong
        yield [
            n,
            len(group),
            f"{shares.mean():.2%}",
            f"{close:.0%}",
            f"{median:.3f}",
            wrong,
            verdict(met),
        ]


def line_rows() -> Iterator[list[Any]]:
    for n, group in instances("step-1d").items():
        results = [(*timed_step(instance), best) for instance, best in group]
        solved = sum(
            step.optimal and abs(step.predicted_reduction - best) <= 1e-9 * best + 1e-14
            for step, _, best in results
        )
        longest = max(result[1] for result in results)
        yield [n, len(group), solved, f"{longest:.3f}", verdict(solved == len(group))]


def exact_rows() -> Iterator[list[Any]]:
    """The plain formulation is stopped once it has taken half as long again as all exact steps."""
    if not (group := instances("step-2d").get(32, [])):
        return
    results = [(*timed_step(instance, "highs"), best) for instance, best in group]
    # The published values are optimal to a relative 1e-4.
    proven = sum(
        step.optimal and -1e-7 <= step.predicted_reduction - best <= 1e-4 * best + 1e-7
        for step, _, best in results
    )
    ours, plain, finished = sum(result[1] for result in results), 0.0, 0
    for instance, _ in group:
        plain += plain_highs(instance, 1.5 * ours - plain)[1]
        if plain >= 1.5 * ours:
            break
        finished += 1
    met = proven == len(group) and ours < plain
    yield [len(group), proven, f"{ours:.1f}", finished, f"{plain:.1f}", verdict(met)]


def recorded_rows() -> Iterator[list[Any]]:
    for name, (run, settings) in RECORDED_RUNS.items():
        shares, times, ahead = [], [], 0
        group = recorded(run, settings)
        for instance in group:
            step, seconds = timed_step(instance, "native")
            found, _ = plain_highs(instance, 50 * seconds)
            shares.append(share(step.predicted_reduction, found))
            ahead += step.predicted_reduction > 1.001 * found + 1e-12
            times.append(seconds)
        mean, sizes = np.mean(shares), [len(group[0].cells), len(group)]
        yield [name, *sizes, f"{mean:.2%}", ahead, f"{np.median(times):.3f}", verdict(mean >= 0.97)]


def grids() -> None:
    table(
        "Native step on the instances of Manns and Severitt, against their best known reductions",
        ["n", "instances", "mean share", "within 1 %", "median s", "wrong bounds", "target"],
        grid_rows(),
    )


def lines() -> None:
    table(
        "One-dimensional program on the instances of Severitt and Manns",
        ["n", "instances", "solved to the optimum", "longest s", "target"],
        line_rows(),
    )


def exact() -> None:
    table(
        "Exact step with HiGHS at n = 32, against HiGHS on the plain formulation in this run",
        ["instances", "proven", "exact step s", "plain: proven until stopped", "plain s", "target"],
        exact_rows(),
    )


def from_runs() -> None:
    table(
        "Native step on subproblems of SLIP runs, against HiGHS given 50 times as long in this run",
        ["run", "cells", "instances", "mean share", "native ahead", "median s", "target"],
        recorded_rows(),
    )


def warm_up() -> None:
    for shape in 400, (20, 20):
        cells = jumpset.Cells.grid(shape)
        timed_step(Instance(cells, np.full(400, -1.0), np.zeros(400), [0, 1], 1, 0.1))


if __name__ == "__main__":
    warm_up()
    run_sections(grids, lines, exact, from_runs)
