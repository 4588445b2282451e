"""The memory of a long sweep on two ranks. Usage: sweep_memory.py [CASES], by default 500."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import BIN, table, verdict

# Caches fill during the first fifth of the cases. After that, a rank may grow by this share.
ALLOWED_GROWTH = 0.03

MODEL = """
import os
from pathlib import Path

from ufl import SpatialCoordinate, dx, grad, inner

import jumpset


def model(mesh):
    Path(f"{os.getpid()}.pid").touch()
    x = SpatialCoordinate(mesh)
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (0.05 * inner(grad(y), grad(v)) + (y**3 - w) * v) * dx,
        objective=lambda y, w: (y - x[0] * x[1]) ** 2 * dx,
        dirichlet={"left": 0.0},
    )
"""
RUN = """
format = 1
model.file = "model.py"
mesh.cells = 4
control.values = [0, 1]
method.max_iterations = 2
"""


def megabytes(folder):
    """The resident memory of each rank."""
    statistics = (Path("/proc", file.stem, "statm") for file in sorted(folder.glob("*.pid")))
    pages = [int(file.read_text().split()[1]) for file in statistics]
    return [count * os.sysconf("SC_PAGE_SIZE") / 2**20 for count in pages]


def samples(cases, folder):
    """After each tenth of the cases: their number, the seconds so far and the ranks' memory."""
    (folder / "model.py").write_text(MODEL)
    (folder / "run.toml").write_text(RUN)
    weights = ",".join(f"{number}e-6" for number in range(1, cases + 1))
    command = [BIN / "mpirun", "-n", "2", BIN / "jumpset", "sweep", "run.toml"]
    command += ["--vary", f"control.tv_weight={weights}"]
    marks = {f"{cases * tenth // 10}/{cases}" for tenth in range(1, 11)}
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as sweep:
        for line in sweep.stdout:
            if (mark := line.partition(" ")[0]) in marks:
                yield mark, time.perf_counter() - started, megabytes(folder)
    if sweep.returncode:
        raise SystemExit("The sweep failed.")


def main():
    cases = max(10, int(sys.argv[1])) if sys.argv[1:] else 500
    sizes = []

    def rows(folder):
        for mark, seconds, ranks in samples(cases, folder):
            sizes.append(ranks)
            yield mark, f"{seconds:.0f}", *(f"{size:.1f}" for size in ranks)

    with tempfile.TemporaryDirectory() as folder:
        header = ("cases", "seconds", "MB, one rank", "MB, the other")
        table("A sweep of a semilinear model on two ranks", header, rows(Path(folder)))
    growth = max(last / early - 1 for early, last in zip(sizes[1], sizes[-1], strict=True))
    flat = verdict(growth <= ALLOWED_GROWTH)
    print(f"Growth after the first fifth: {growth:.1%}. At most {ALLOWED_GROWTH:.0%}: {flat}.\n")


if __name__ == "__main__":
    main()
