"""SLIP on deconvolution, block-SLIP, and convection on large grids.

Usage: python benchmarks/slip.py [deconvolution] [blocks] [large]
"""

import math
from collections.abc import Iterator
from typing import Any

from common import run_sections, table, timed_run, verdict

# Baraldi and Manns, Table 2: the best objective of their methods, and the seconds of their SLIP.
PUBLISHED = {
    4096: {1.25e-4: (0.002757, 21), 5e-4: (0.006074, 13), 2e-3: (0.015787, 6)},
    16384: {1.25e-4: (0.002743, 615), 5e-4: (0.006072, 267), 2e-3: (0.015786, 119)},
}
# Cells a side, and the most seconds.
LARGE_GRIDS = {128: 60, 256: 180, 512: 900}


def deconvolution() -> None:
    def rows() -> Iterator[list[Any]]:
        for cells in (4096, 16384, 65536):
            for weight in PUBLISHED[4096]:
                run = timed_run(
                    "deconvolution", f"mesh.cells={cells}", f"control.tv_weight={weight}"
                )
                objective, seconds = PUBLISHED.get(cells, {}).get(weight, ("out of memory", "-"))
                target, met = {
                    4096: ("paper + 0.1 %", run["objective"] <= 1.001 * PUBLISHED[4096][weight][0]),
                    16384: ("15 s", run["wall"] <= 15),
                    65536: ("2 GB", run["megabytes"] < 2000),
                }[cells]
                ours = f"{run['objective']:.6f}", f"{run['wall']:.1f}", round(run["megabytes"])
                yield [cells, weight, *ours, objective, seconds, f"{target}: {verdict(met)}"]

    timed_run("deconvolution", "mesh.cells=64", "method.levels=2")
    header = ["cells", "weight", "objective", "seconds", "MB"]
    quoted = ["paper's objective (quoted)", "paper's seconds (quoted)"]
    table("deconvolution with SLIP", [*header, *quoted, "target"], rows())


def blocks() -> None:
    def rows() -> Iterator[list[Any]]:
        plain = timed_run("convection", "mesh.cells=64")
        yield ["slip", 1, 1, *figures(plain), "-"]
        for patches in (4, 9):
            settings = "mesh.cells=64", "method.name=block-slip", f"method.patches={patches}"
            serial, parallel = (timed_run("convection", *settings, ranks=n) for n in (1, 2))
            close = abs(serial["objective"] - plain["objective"]) <= 1e-3
            same = math.isclose(serial["objective"], parallel["objective"], rel_tol=1e-9)
            yield ["block-slip", patches, 1, *figures(serial), f"SLIP ± 1e-3: {verdict(close)}"]
            yield ["block-slip", patches, 2, *figures(parallel), f"as on 1 rank: {verdict(same)}"]

    def figures(run: dict[str, Any]) -> list[Any]:
        return [f"{run['objective']:.8f}", run["iterations"], f"{run['wall']:.1f}"]

    timed_run("convection", "mesh.cells=16")
    header = ["method", "patches", "ranks", "objective", "iterations", "seconds", "target"]
    table("block-SLIP on convection, 64 × 64", header, rows())


def large() -> None:
    def rows() -> Iterator[list[Any]]:
        before = None
        for side, most_seconds in LARGE_GRIDS.items():
            run = timed_run("convection", f"mesh.cells={side}")
            growth = [f"{run[key] / before[key]:.1f}" if before else "-" for key in measures]
            met = run["wall"] <= most_seconds and run["megabytes"] <= 4000
            yield [
                side,
                f"{run['objective']:.5f}",
                run["evaluations"],
                *(f"{run['seconds'][account]:.0f}" for account in ("pde", "subproblem")),
                *(f"{run[key]:.0f}" for key in measures),
                *growth,
                f"{most_seconds} s, 4 GB: {verdict(met)}",
            ]
            before = run

    measures = "wall", "megabytes"
    timed_run("convection", "mesh.cells=16", "method.levels=2")
    header = ["N", "objective", "evaluations", "PDE seconds", "step seconds", "seconds", "MB"]
    growth = ["growth of time", "growth of memory"]
    table("convection on large grids, coarse to fine", [*header, *growth, "target"], rows())


if __name__ == "__main__":
    run_sections(deconvolution, blocks, large)
