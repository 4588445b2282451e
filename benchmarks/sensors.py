"""What 10,000 sensors add to a run, against the same misfit as an integral.

Each case is a process that sets its problem up, and finds 50 objectives and gradients.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import table, verdict

SENSORS, EVALUATIONS = 10_000, 50
CASES = [("rectangle", 64, "squares"), ("rectangle", 64, "robust")]
CASES += [("rectangle", 256, "squares"), ("box", 16, "squares")]


def work(shape, cells, misfit, sensor_file=None):
    import jumpset
    from jumpset.fem.discretization import discretize
    from jumpset.mesh_settings import ControlMeshSettings
    from jumpset.settings import SolverSettings

    # isort: split
    from ufl import dot, dx, grad, sqrt

    jumpset.sum_up_rounding([[0.5, 0.5]])  # Starts Numba, as a run's method would.
    mesh = jumpset.make_mesh(shape=shape, cells=int(cells))
    measure, target = dx, 0.5
    if sensor_file:
        readings = jumpset.read_table(sensor_file)
        measure = jumpset.Points(mesh, readings.points)
        target = measure.values(readings.values)
    loss = {"squares": lambda error: error**2, "robust": lambda error: sqrt(1 + error**2)}[misfit]
    model = jumpset.Stationary(
        mesh,
        lambda y, w, v: (0.01 * dot(grad(y), grad(v)) + (y - w) * v) * dx,
        lambda y, w: loss(y - target) * measure,
    )
    problem = discretize(model, np.arange(2.0), ControlMeshSettings(), SolverSettings())
    random = np.random.default_rng(0)
    for _ in range(EVALUATIONS):
        problem.value(control := random.random(len(problem.cells)))
        problem.gradient(control)


def seconds(*arguments):
    """Of the clock and of the CPU, for the quickest of three processes. The first fills caches."""

    def now():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])

    spans = []
    for _ in range(3):
        started = now()
        subprocess.run([sys.executable, __file__, *map(str, arguments)], check=True)
        spans.append(now() - started)
    return np.min(spans, axis=0)


def row(folder, shape, cells, misfit):
    axes, path = "xyz"[: 2 + (shape == "box")], folder / f"{shape}.csv"
    rows = np.random.default_rng(0).random((SENSORS, len(axes) + 1))
    np.savetxt(path, rows, "%.6f", ",", header=",".join([*axes, "value"]), comments="")
    plain = seconds(shape, cells, misfit)
    added = seconds(shape, cells, misfit, path) - plain
    return shape, cells, misfit, *(f"{x:.2f}" for x in (plain[0], *added)), verdict(added[0] < 1)


def main():
    header = ["shape", "N", "misfit", "seconds with an integral", "added", "added CPU", "target"]
    with tempfile.TemporaryDirectory() as folder:
        table(f"{SENSORS:,} sensors", header, (row(Path(folder), *case) for case in CASES))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(*sys.argv[1:])
    else:
        main()
