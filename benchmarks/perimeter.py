"""The isotropic perimeter against exact shapes.

    python benchmarks/perimeter.py [straight] [radial] [disc] [adaptive] [limit] [speed]

Without a section all are run. Only `speed` needs an idle machine.
"""

import runpy
import tempfile
from pathlib import Path

from common import run_sections, table, timed_run, verdict

# isort: split
import meshio
import numpy as np

import jumpset
from jumpset.control.perimeter.boxes import isotropic_if_plain

SHAPES = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "helpers" / "perimeters.py"))
DISC_OPTIMUM = 3.174776e-3
FOLDER = tempfile.TemporaryDirectory()


def grid(*shape):
    return isotropic_if_plain(jumpset.Cells.grid(shape))


def simplices(*arguments, **keys):
    return SHAPES["isotropic_simplices"](*SHAPES["irregular_simplices"](*arguments, **keys))


def mesh_file(count, side):
    """A square of 2 count² irregular triangles."""
    points, triangles = SHAPES["irregular_simplices"](count)
    path = Path(FOLDER.name, f"{count}-{side}.vtu")
    meshio.Mesh(np.pad(side * points, ((0, 0), (0, 1))), [("triangle", triangles)]).write(path)
    return str(path)


def percent(share):
    return f"{100 * share:+.2f} %"


def against(error, target):
    return "none" if target is None else f"{100 * target:g} %: {verdict(abs(error) <= target)}"


def straight():
    def row(name, cells, target):
        errors = SHAPES["straight_errors"](cells, 180)
        return name, percent(errors.min()), percent(errors.max()), against(max(abs(errors)), target)

    rows = [
        row("128² squares", grid(128, 128), 0.02),
        row("256 × 64 rectangles", grid(256, 64), 0.02),
        row("16,200 irregular triangles", simplices(90), 0.04),
        row("the same, graded", simplices(90, grading=1.6), 0.04),
    ]
    table("Straight interfaces in 180 directions", ["cells", "least", "most", "target"], rows)


def radial():
    def row(name, cells, target):
        error = SHAPES["radial_error"](cells)
        neighbours = round(2 * len(cells.edges) / len(cells))
        return name, neighbours, percent(error), against(error, target)

    rows = [
        row("128² squares", grid(128, 128), 0.02),
        row("16,200 irregular triangles", simplices(90), 0.05),
        row("the same, graded", simplices(90, grading=1.6), 0.05),
        row("32³ cubes", grid(32, 32, 32), 0.05),
        row("34,992 irregular tetrahedra", simplices(18, 3), None),
    ]
    table("The best ball", ["cells", "neighbours", "error of the objective", "target"], rows)


def disc():
    def row(name, settings):
        summary = jumpset.run("disc", settings).summary
        error, length = summary["objective"] / DISC_OPTIMUM - 1, summary["total_variation"] / np.pi
        errors = (
            percent(error),
            against(error, 0.01),
            percent(length - 1),
            against(length - 1, 0.015),
        )
        return name, *errors

    meshes = {"128² squares": {}, "16,200 irregular triangles": {"mesh.file": mesh_file(90, 2)}}
    header = ["cells", "objective", "target", "perimeter", "target"]
    table("disc", header, (row(*entry) for entry in meshes.items()))


def adaptive():
    objectives = []

    def row(name, settings):
        limits = {"adapt.tolerance": 0.01 * DISC_OPTIMUM, "adapt.max_dofs": 70_000}
        local = jumpset.run("disc", settings | limits | {"adapt.strategy": "dwr"}).summary
        objectives.append(local["objective"])
        error = local["objective"] / DISC_OPTIMUM - 1
        # The cells that would cover the domain at the width of those on the interface.
        everywhere = round(4 / local["levels"][-1]["interface_width"] ** 2)
        return (
            *(name, local["status"], percent(error), against(error, 0.01)),
            *(f"{count:,}" for count in (local["state_dofs"], local["control_cells"], everywhere)),
        )

    meshes = {
        "8² squares": {"mesh.cells": 8},
        "6² crossed squares, by cell": {
            "mesh.cells": 6,
            "mesh.cell_type": "crossed",
            "control.mesh": "cells",
        },
        "200 irregular triangles": {"mesh.file": mesh_file(10, 2)},
        "the same, control.grid = 12": {"mesh.file": mesh_file(10, 2), "control.grid": 12},
    }
    header = ["first mesh", "status", "objective", "target"]
    header += ["state unknowns", "control cells", "uniformly as fine"]
    table("Adaptive disc, to a tolerance of 1 %", header, (row(*one) for one in meshes.items()))
    spread = np.ptp(objectives) / DISC_OPTIMUM
    print(f"They differ by {100 * spread:.2f} %. Target {against(spread, 0.01)}\n")


def limit():
    """One state mesh for both kinds of cell, so that only the control's mesh differs."""

    def row(cells):
        gaps = []
        for perimeter in ("facets", "isotropic"):
            settings = {"mesh.cells": cells, "control.perimeter": perimeter}
            squares, triangles = (
                jumpset.run("convection", settings | {"control.mesh": kind}).objective
                for kind in ("auto", "cells")
            )
            gaps.append(f"{triangles - squares:+.1e}")
        return cells, f"{squares:.6f}", f"{triangles:.6f}", *gaps[::-1]

    header = ["N", "on squares", "on triangles", "difference", "the same with facets"]
    table("convection: the difference should fall", header, map(row, (16, 32, 64)))


def speed():
    isotropic = "control.perimeter=isotropic"
    timed_run("convection", "mesh.cells=32", isotropic)  # Fills the caches.
    facets, one, two = (
        timed_run("convection", "mesh.cells=128", *settings, ranks=ranks)
        for settings, ranks in [([], 1), ([isotropic], 1), ([isotropic], 2)]
    )
    ratio, gap = one["wall"] / facets["wall"], abs(two["objective"] / one["objective"] - 1)
    header = ["seconds: facets", "isotropic", "ratio", "target", "on 2 ranks, differs by", "target"]
    times = [f"{run['wall']:.1f}" for run in (facets, one)]
    row = [*times, f"{ratio:.2f}", f"2: {verdict(ratio <= 2)}", f"{gap:.0e}", verdict(gap < 1e-9)]
    table("convection, N = 128", header, [row])


if __name__ == "__main__":
    run_sections(straight, radial, disc, adaptive, limit, speed)
