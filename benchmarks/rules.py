"""Switching rules: `python benchmarks/rules.py [SECTION]...` (all sections by default)."""

import time

import numpy as np

import jumpset
from common import run_sections, table, timed_run, verdict

#: The run, its rules, and the best known objective with free switching times.
ROWS = (
    ("fishing", ("max_switches=2",), 1.382755),
    ("fishing", ("max_switches=4",), 1.349674),
    ("fishing", ("max_switches=8",), 1.345295),
    ("fishing", ("max_switches=8", "min_dwell=0.5"), 1.354015),
    ("fishing-modes", ("max_switches=[5,2,3]",), 1.836406),
)


def fishing():
    def row(run, rules, known):
        settings = [f"control.{rule}" for rule in rules]
        rounded = timed_run(run, *settings, "method.name=cia")
        best = timed_run(run, *settings)
        met = verdict(best["objective"] <= 1.001 * known and best["wall"] <= 10)
        objectives = (f"{value:.6f}" for value in (rounded["objective"], best["objective"], known))
        return run, ", ".join(rules), *objectives, f"{best['wall']:.1f}", met

    header = ("run", "rules", "cia", "auto", "best known (quoted)", "seconds", "0.1 % in 10 s")
    table("Fishing", header, (row(*entry) for entry in ROWS))


def rounding():
    def row(modes, dwell):
        angles = np.outer(np.linspace(0, 1, 10_000), np.arange(5, 5 + modes)) + np.arange(modes)
        shares = np.exp(2 * np.sin(angles))
        shares /= shares.sum(axis=1, keepdims=True)
        figures, slowest = [], 0.0
        for rule in (jumpset.sum_up_rounding, jumpset.optimal_rounding):
            started = time.perf_counter()
            deviation = rule(shares, rules={"min_dwell": dwell}).deviation
            slowest = max(slowest, seconds := time.perf_counter() - started)
            figures += f"{deviation:.1f}", f"{seconds:.2f}"
        return modes, dwell, *figures, verdict(slowest < 1)

    jumpset.optimal_rounding([0.5] * 4, rules={"min_dwell": 2})
    header = (
        "values",
        "dwell steps",
        "sur deviation",
        "seconds",
        "cor deviation",
        "seconds",
        "1 s",
    )
    rows = (row(modes, dwell) for modes in (2, 3, 20) for dwell in (5, 50, 500))
    table("Rounding 10,000 steps with a dwell time", header, rows)


if __name__ == "__main__":
    run_sections(fishing, rounding)
