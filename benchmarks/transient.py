"""Nonlinear models in time: `python benchmarks/transient.py [SECTION]...` (all by default)."""

import sys
from pathlib import Path

import numpy as np

from common import run_sections, table, timed_run, verdict

#: As shares of the horizon. The first is that of the bundled run.
SCHEDULES = (
    [[0.05, 0.35, 0.7], [0.25, 0.6], [0.12, 0.2, 0.5, 0.85]],
    [[0.0, 0.213, 0.556, 0.91], [0.404], [0.077, 0.318, 0.64, 0.69]],
)


def recovery() -> None:
    def rows():
        for schedule, horizon in zip(SCHEDULES, (2.0, 3.0), strict=True):
            keys = f"model.schedule={schedule}", f"model.horizon={horizon}"
            result = timed_run("semilinear-switching", *keys)
            found, miss = result["switching_times"], np.inf
            if list(map(len, found)) == list(map(len, schedule)):
                shifts = np.concatenate(found) / horizon - np.concatenate(schedule)
                miss = np.abs(shifts).max() * result["control_cells"]
            yield [
                horizon,
                result["state_dofs"],
                result["control_cells"],
                f"{result['objective']:.1e}",
                f"{miss:.2f}",
                f"{result['wall']:.0f}",
                f"one step, 120 s: {verdict(miss <= 1 and result['wall'] <= 120)}",
            ]

    header = "horizon", "unknowns", "steps", "objective", "worst miss in steps", "seconds", "target"
    table("semilinear-switching", header, rows())


def estimate() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import jumpset.fem
    from helpers.evolutions import SEMILINEAR, semilinear

    def rows():
        for cells in (4, 8, 16, 32):
            result = jumpset.solve(
                lambda mesh: semilinear(mesh, steps=200),
                jumpset.make_mesh(cells=cells),
                control={"values": [0, 1], "start": 1},
                method="evaluate",
                adapt={"strategy": "dwr", "max_levels": 1},
            )
            error, summary = SEMILINEAR - result.objective, result.summary
            ratio = summary["levels"][0]["correction"] / error
            in_time = f"{summary['time_error_estimate']:.1e}"
            met = f"0.8 to 1.25: {verdict(0.8 <= ratio <= 1.25)}"
            yield [summary["state_dofs"], f"{error:.3e}", in_time, f"{ratio:.3f}", met]

    header = "unknowns", "true error", "estimate in time", "estimate in space / error", "target"
    table("The error in space of a manufactured semilinear problem", header, rows())


if __name__ == "__main__":
    run_sections(recovery, estimate)
