"""Multibang control: `python benchmarks/multibang.py [SECTION]...` (all sections by default)."""

import sys
import tempfile
import time
from pathlib import Path

from common import run_sections, table, timed_run, verdict  # isort: skip  (sets the thread counts)

import numpy as np

import jumpset
from jumpset.control.multibang.penalty import value_costs
from jumpset.control.values import allowed_values

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import multibang_oracles as oracle

RADIAL = 'control.values={{name="radial", phases={}, magnitude=2.8284271247461903}}'
CHEAP, DEADLOAD = "control.cost_weight=1e-5", "model.target=deadload"
# From the authors' program: tracking at γ = 100/2^k for k = 13, 23 and 39, the vertices off the
# values at the last, and its seconds under Octave.
ELASTICITY = {
    "a: radial, 3": ([RADIAL.format(3)], [0.061094, 0.044892, 0.044881], 3, 97),
    "b: radial, 5": ([RADIAL.format(5)], [0.060128, 0.041377, 0.041363], 3, 112),
    "c: concentric": ([], [0.058543, 0.042485, 0.042471], 68, 142),
    "d: concentric, α = 1e-5": ([CHEAP], [0.058441, 0.041504, 0.041503], 68, 86),
}
# By phases: tracking at k = 13 and 23, the penalty at 23, and the seconds under Octave.
BLOCH = {3: ([2.04597e-4, 1.76065e-4], 0.0290472, 76), 6: ([1.92998e-4, 1.75089e-4], 0.0290210, 58)}


def deviation(found, expected):
    return np.abs(np.divide(found, expected) - 1).max()


def figures(result, key, positions):
    by_gamma = {level["gamma"]: level[key] for level in result["continuation"]}
    return [by_gamma[100 / 2**k] for k in positions]


def listed(numbers):
    return ", ".join(f"{number:.5g}" for number in numbers)


def map_row(name, values, rng):
    worst = 0.0
    for cost in ("quadratic", "norm", rng.random(len(values))):
        for ratio in 10.0 ** np.arange(-6, 4):
            worst = max(worst, oracle.map_error(values, cost, ratio, rng, count=20))
    penalty = jumpset.MultibangPenalty(values)
    duals = oracle.telling_duals(values, value_costs(values, "quadratic"), 0.1, 1000, rng)
    duals = np.repeat(duals, 100, axis=0)
    started = time.perf_counter()
    penalty.regularized_map(duals, 0.1)
    microseconds = 1e6 * (time.perf_counter() - started) / len(duals)
    return name, len(values), f"{worst:.1e}", f"{microseconds:.2f}", verdict(worst <= 1e-8)


def regularized_map():
    rng = np.random.default_rng(0)
    rows = (map_row(name, values, rng) for name, values in oracle.sample_sets(rng).items())
    header = ["set", "values", "largest error", "µs a point", "target"]
    table("h_γ against Clarabel: three costs, γ/α from 1e-6 to 1e3", header, rows)


def elasticity_row(name, settings, tracking, off_values, octave):
    result = timed_run("elasticity", *settings)
    found = figures(result, "tracking", (13, 23, 39))
    close = deviation(found, tracking) <= 1e-3 and abs(result["off_values"] - off_values) <= 10
    return (
        *(name, listed(found), f"{deviation(found, tracking):.1e}"),
        f"{result['off_values']} ({off_values})",
        *(result["iterations"], f"{result['wall']:.1f}", octave),
        verdict(close and result["wall"] <= 20),
    )


def run_row(name, result, met=None):
    return (
        *(name, result["status"], f"{result['objective']:.10g}"),
        f"{result['off_values']:,} of {result['control_cells']:,}",
        ", ".join(f"{count} {solver}" for solver, count in result["newton_solves"].items()),
        *(f"{result['wall']:.1f}", f"{result['megabytes']:.0f}"),
        "" if met is None else verdict(met),
    )


RUN_HEADER = [
    "run",
    "status",
    "objective",
    "off the values",
    "Newton steps",
    "seconds",
    "MB",
    "target",
]


def other_elasticity_rows():
    serial = timed_run("elasticity", "method.newton_solver=direct")
    yield run_row("c, coupled system alone", serial)
    parallel = timed_run("elasticity", ranks=2)
    same = deviation(parallel["objective"], serial["objective"]) <= 1e-9
    yield run_row("c, 2 ranks", parallel, same)
    yield run_row("e: deadload", timed_run("elasticity", CHEAP, DEADLOAD))
    yield run_row("f: with noise", timed_run("elasticity", CHEAP, DEADLOAD, "model.noise=0.01"))
    yield run_row("3D bar", timed_run("elasticity-3d"))


def elasticity():
    timed_run("elasticity", "mesh.cells=4", "method.newton_solver=direct")  # Fills the caches.
    header = ["case", "tracking at k = 13, 23, 39", "deviation from the authors' program"]
    header += ["off the values (quoted)", "Newton steps", "seconds", "Octave (quoted)", "target"]
    rows = (elasticity_row(name, *entry) for name, entry in ELASTICITY.items())
    table("Elasticity, 65×65 vertices", header, rows)
    table("Elasticity, further runs", RUN_HEADER, other_elasticity_rows())


def large():
    result = timed_run("elasticity", "mesh.cells=256")
    met = result["status"] == "converged" and result["wall"] <= 600
    table("Elasticity, 257×257 vertices", RUN_HEADER, [run_row("c", result, met)])


def bloch_row(phases, tracking, penalty, octave):
    result = timed_run("bloch", f"control.values.phases={phases}", "method.gamma_min=1e-5")
    found = figures(result, "tracking", (13, 23))
    error = deviation([*found, result["penalty"]], [*tracking, penalty])
    return (
        *(phases, listed(found), f"{result['penalty']:.6g}", f"{error:.1e}"),
        *(listed(figures(result, "off_values", (13, 23))), f"{result['wall']:.1f}", octave),
        verdict(error <= 1e-3 and result["wall"] <= 5),
    )


def bloch():
    timed_run("bloch", "mesh.cells=10")  # Fills the caches.
    header = ["phases", "tracking at k = 13, 23", "∫g", "deviation from the authors' program"]
    header += ["off the values", "seconds", "Octave (quoted)", "target"]
    table("Bloch, to k = 23", header, (bloch_row(phases, *row) for phases, row in BLOCH.items()))
    four = ["control.values.phases=6", "model.offsets=[1,2,3,4]"]
    third = "model.targets=[[0,0,1],[0,0,1],[1,0,0],[0,0,1]]"
    runs = {"Figure 4": [], "Figure 6": four, "Figure 7": [*four, third]}
    rows = (run_row(name, timed_run("bloch", *settings)) for name, settings in runs.items())
    table("Bloch, to k = 39", RUN_HEADER, rows)


def transport_row(case, amounts):
    with tempfile.TemporaryDirectory() as folder:
        settings = {"model.case": case, "control.values.amounts": amounts}
        result = jumpset.run("transport", settings, out=folder)
        network = jumpset.Network.read(Path(folder) / "network.csv")
    values = allowed_values({"name": "flows", "amounts": amounts})
    best, divergence, supply = oracle.transport_optimum(network, values, 1e-3)
    error = deviation(result.objective, best)
    lost = np.abs(divergence @ result.control - supply).max()
    delivered = np.array_equal(divergence @ result.control.round(), supply)
    return (
        *(case, f"{result.objective:.9g}", f"{error:.1e}", f"{lost:.4f}"),
        "yes" if delivered else "no",
        *(result.summary["iterations"], f"{result.summary['seconds']['total']:.1f}"),
        verdict(error <= 1e-5 and delivered),
    )


def transport():
    header = ["case", "objective", "deviation from Clarabel", "largest imbalance"]
    header += ["rounded flow delivers all", "Newton steps", "solver's seconds", "target"]
    table("Transport", header, (transport_row(case, [1] * (3 + (case == "d"))) for case in "abcd"))


if __name__ == "__main__":
    run_sections(regularized_map, elasticity, large, bloch, transport)
