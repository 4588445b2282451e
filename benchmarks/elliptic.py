"""Tables 1 to 3 of "On convergence of binary trust-region steepest descent", and rounding speed.

Usage: python benchmarks/elliptic.py [methods] [meshes] [hybrids] [rounding] [--rows COLUMN=A,B]
"""

import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

import jumpset
from common import differences, run_sections, table, timed_run, verdict, wanted
from jumpset.control.ordering import hilbert_order

SIDE = 256
FIGURES = ["objective × 1e3", "gap × 1e6", "interface", "iterations", "seconds"]
# Settings; the paper's objective × 1e3, interface and seconds; our limits on the same three.
METHODS = {
    "sur": (["name=cia"], "4.0808, 117.0, 825", (4.0812, None, 25)),
    "cor": (["name=cia", "rounding=cor"], "4.0808, 117.0, 828", (4.0812, None, 25)),
    "shg": (["name=cia", "rounding=shg", "theta=10"], "4.1200, 48.1, 829", (4.14, 55, None)),
    "relax-btr": (["name=btr", "relax_first=true"], "4.0837, 66.4, 3928, 1575", (None,) * 3),
    "btr": (["name=btr"], "4.0862, 74.2, 4906, 2481", (4.090, 80, 50)),
}
# The paper's gap × 1e6, interface, and BTR's seconds and iterations, by the rounding mesh's side.
HYBRIDS = {
    8: "4.99, 70.2, 4376, 2242",
    16: "6.66, 67.9, 3929, 2023",
    32: "4.68, 67.4, 4049, 2069",
    64: "5.30, 62.5, 3167, 1619",
    128: "2.91, 67.0, 1074, 552",
    256: "0.89, 116.9, 96, 51",
}


@cache
def solved(side: int, *method_settings: str) -> dict[str, Any]:
    return timed_run("elliptic", f"mesh.cells={side}", *(f"method.{s}" for s in method_settings))


def warm_caches() -> None:
    solved(8, "name=cia-btr", "rounding=shg")


def hybrid(rounding_side: int) -> dict[str, Any]:
    return solved(SIDE, "name=cia-btr", f"coarsening={SIDE // rounding_side}")


def gap(run: dict[str, Any]) -> float:
    """The distance from the relaxation's objective on the same mesh, as in the paper."""
    return run["objective"] - solved(run["settings"]["mesh"]["cells"], "name=relax")["objective"]


def figures(run: dict[str, Any]) -> list[Any]:
    objective, interface = f"{1e3 * run['objective']:.4f}", f"{run['total_variation']:.1f}"
    return [objective, f"{1e6 * gap(run):.2f}", interface, run["iterations"], f"{run['wall']:.1f}"]


def methods() -> None:
    def rows() -> Iterator[list[Any]]:
        run = solved(SIDE, "name=relax")
        met = 4.0791e-3 <= run["objective"] <= 4.0799e-3 and run["absolute_gap"] <= 1e-6
        bound = f"proven bound {1e3 * run['lower_bound']:.4f}: {verdict(met)}"
        yield ["relaxation", *figures(run), "4.0798, -, 821", bound]
        for name, (settings, published, limits) in METHODS.items():
            if not wanted(method=name):
                continue
            run = solved(SIDE, *settings)
            ours = 1e3 * run["objective"], run["total_variation"], run["wall"]
            met = all(x <= (limit or np.inf) for x, limit in zip(ours, limits, strict=True))
            target = ", ".join(str(limit or "-") for limit in limits) + f": {verdict(met)}"
            yield [name, *figures(run), published, target if any(limits) else "-"]
        if wanted(method="cia-btr"):
            run = hybrid(SIDE)
            target = f"no worse than CIA: {verdict(run['objective'] <= run['start_objective'])}"
            yield ["cia-btr", *figures(run), "4.0807, 116.9, 921, 51", target]

    warm_caches()
    header = [
        "method",
        *FIGURES,
        "paper: objective, interface, seconds, iterations (quoted)",
        "target",
    ]
    table(f"Table 1: elliptic, {SIDE} × {SIDE}", header, rows())


def meshes() -> None:
    def rows() -> Iterator[list[Any]]:
        before = np.inf
        for side in (side for side in HYBRIDS if side >= SIDE // 8 and wanted(N=side)):
            run = solved(side, "name=btr")
            relaxed, rounded = solved(side, "name=relax"), solved(side, "name=cia")
            others = f"{1e6 * gap(rounded):.2f}", relaxed["iterations"]
            yield [side, *figures(run), *others, f"gap falls: {verdict(gap(run) < before)}"]
            before = gap(run)

    warm_caches()
    header = ["N", *FIGURES, "CIA's gap × 1e6", "relaxation's iterations", "target"]
    table("Table 2: BTR from zero on finer meshes", header, rows())


def hybrids() -> None:
    warm_caches()
    rows = (
        [side, *figures(hybrid(side)), paper] for side, paper in HYBRIDS.items() if wanted(N=side)
    )
    header = ["rounding mesh", *FIGURES, "paper: gap, interface, seconds, iterations (quoted)"]
    table("Table 3: BTR from sum-up rounding on coarser meshes", header, rows)


def rounding() -> None:
    def rows() -> Iterator[list[Any]]:
        for values in (2, 3):
            shares = np.column_stack([1.05 + np.sin((3 + k) * x + k * y) for k in range(values)])
            shares /= shares.sum(axis=1, keepdims=True)
            for kind, volumes in ("equal", cells.volumes), ("unequal", unequal):
                for name, (rule, options) in rules.items():
                    started = time.perf_counter()
                    order = hilbert_order(cells)
                    found = rule(shares[order], volumes[order], **options)
                    seconds = time.perf_counter() - started
                    proven = "yes" if found.optimal else "no"
                    deviation = f"{found.deviation / volumes.max():.2f}"
                    timing = f"{seconds:.2f}", f"2 s: {verdict(seconds < 2)}"
                    yield [name, values, kind, deviation, found.switches, proven, *timing]

    rules = {
        "sur": (jumpset.sum_up_rounding, {}),
        "cor": (jumpset.optimal_rounding, {}),
        "shg": (jumpset.switching_cost_rounding, {"theta": 10}),
    }
    cells = jumpset.Cells.grid((1000, 1000))
    x, y = cells.centers.T
    unequal = cells.volumes * np.random.default_rng(0).uniform(0.5, 1, len(cells))
    hilbert_order(jumpset.Cells.grid((2, 2)))
    jumpset.switching_cost_rounding([0.5, 0.5])
    header = ["rule", "values", "volumes", "deviation in cells", "switches", "proven best"]
    table("Ordering and rounding a million cells", [*header, "seconds", "target"], rows())


if __name__ == "__main__":
    choices = {"method": [*METHODS, "cia-btr"], "N": HYBRIDS}
    run_sections(methods, meshes, hybrids, rounding, rows=choices)
    differences(
        "The relaxed control lives on the squares, not on their triangles, and is found by our own "
        "solver, which ends on a proven bound.",
        "BTR goes from coarse control and state meshes to fine ones where its start allows; "
        "method.levels = 1 keeps it on the finest, as in the paper.",
        "Halvings of the radius that would give the rejected step again are skipped, and the "
        "larger radii are tried once more before BTR stops.",
        "Our seconds are those of the whole run. In Table 3 the paper's are BTR's alone.",
    )
