"""What every rank holds for each control cell, and the gain of sweeps in groups."""

import csv
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from common import BIN, run_sections, table, verdict, wanted

# Without a state mesh, all that a run holds is whole on every rank.
MODEL = """
import numpy as np
from scipy.ndimage import uniform_filter


class Blur:
    convex = True

    def __init__(self, cells):
        self.cells = cells
        self.target = np.prod(np.sin(5 * cells.centers) ** 2, axis=1) ** 0.5

    def blurred(self, control):
        width = 2 * (self.cells.shape[0] // 16) + 1
        return uniform_filter(control.reshape(self.cells.shape), width, mode="constant").ravel()

    def value(self, control):
        return 0.5 * self.cells.volumes @ (self.blurred(control) - self.target) ** 2

    def gradient(self, control):
        return self.blurred(self.cells.volumes * (self.blurred(control) - self.target))


def model(cells):
    return Blur(cells)
"""
SIDES = {"rectangle": (256, 640), "box": (40, 72)}
# A few iterations on the finest cells show the peak.
STEPS = {"method.levels": 1, "method.max_iterations": 2}
METHODS = {
    "evaluate": {"control.start": 1},
    "btr": STEPS,
    "relax": {"method.max_iterations": 30},
    "slip": STEPS | {"control.tv_weight": 1e-3},
}
WRITING = "evaluate"


def peak_bytes(folder, settings, out=None):
    program = f"import jumpset; jumpset.run('run.toml', {settings!r}, out={out!r})"
    # Unlike ru_maxrss, this peak is not inherited from the parent.
    program += "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", program], cwd=folder))


def bytes_a_cell(folder, method, shape, writes=False):
    """The growth of the peak resident memory from the smaller size to the larger."""
    settings = METHODS[method] | {"method.name": method, "mesh.shape": shape}
    # The first run fills the caches.
    _, small, large = (
        peak_bytes(folder, settings | {"mesh.cells": n}, f"{shape}-{n}" if writes else None)
        for n in (16, *SIDES[shape])
    )
    low, high = (side ** (2 if shape == "rectangle" else 3) for side in SIDES[shape])
    return round((large - small) / (high - low))


def memory():
    def rows(folder):
        for method in (method for method in METHODS if wanted(method=method)):
            yield method, *(bytes_a_cell(folder, method, shape) for shape in SIDES)
        if wanted(method=WRITING):
            written = (bytes_a_cell(folder, WRITING, shape, writes=True) for shape in SIDES)
            yield f"{WRITING}, on the rank that writes the result", *written

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(MODEL)
        Path(folder, "run.toml").write_text(
            'format = 1\nmodel.file = "model.py"\ncontrol.values = [0, 1]\n'
        )
        table("Peak bytes a control cell on each rank", ("method", "2D", "3D"), rows(folder))


def graph():
    import jumpset
    from jumpset.fem.controls.cell_graph import merge_cells
    from jumpset.fem.meshes import geometry

    def row(name, build, *arguments):
        tracemalloc.start()
        cells = build(*arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        kept = sum(part.nbytes for part in (cells.volumes, cells.centers, cells.edges, cells.areas))
        return name, f"{len(cells):,}", round(kept / len(cells)), round(peak / len(cells))

    def rows():
        yield row("squares", jumpset.Cells.grid, (600, 600))
        yield row("cubes", jumpset.Cells.grid, (70, 70, 70))
        for name, shape, side in ("triangles", "rectangle", 400), ("tetrahedra", "box", 36):
            mesh = jumpset.make_mesh(shape=shape, cells=side)
            yield row(name, lambda mesh: merge_cells(mesh, geometry.global_cells(mesh))[0], mesh)

    header = "cells", "number", "bytes a cell, kept", "at the peak"
    table("The arrays of the cell graph, built on one rank", header, rows())


def swept(weights, cells, ranks, groups):
    """The seconds of a whole sweep of convection, and its objectives."""
    with tempfile.TemporaryDirectory() as folder:
        command = [BIN / "mpirun", "-n", str(ranks), BIN / "jumpset", "sweep", "convection"]
        command += ["--vary", f"control.tv_weight={','.join(weights)}", "--groups", str(groups)]
        command += ["--set", f"mesh.cells={cells}", "--out", folder]
        started = time.perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL, env=dict(os.environ), check=True)
        seconds = time.perf_counter() - started
        with open(Path(folder, "sweep.csv")) as file:
            return seconds, [float(row["objective"]) for row in csv.DictReader(file)]


def sweep(cases=16, cells=64):
    def rows():
        weights = [f"{500 + 100 * case}e-6" for case in range(cases)]
        alone, expected = swept(weights, cells, 1, 1)
        yield 1, 1, f"{alone:.1f}", "-", "-"
        for groups in 1, 2:
            seconds, found = swept(weights, cells, 2, groups)
            met = verdict(alone / seconds >= 1.7 and np.allclose(found, expected, 1e-12, 0))
            target = f"1.7, and the same objectives to 1e-12: {met}" if groups == 2 else "-"
            yield 2, groups, f"{seconds:.1f}", f"{alone / seconds:.2f}", target

    swept(["1e-3"], cells, 1, 1)  # Fills the caches.
    header = "ranks", "groups", "seconds", "gain", "target"
    table(f"A sweep of {cases} weights of convection, {cells} × {cells}", header, rows())


if __name__ == "__main__":
    run_sections(sweep, graph, memory, rows={"method": METHODS})
