"""Prints figures that must not depend on the number of ranks. Arguments: more mesh files."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[2]))

from helpers.meshes import MESHES, group_measure, lay, make
from jumpset import InputError
from jumpset.fem.discretization import discretize
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.refinement import refine
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings

SOURCE = runpy.run_path(str(MESHES.parent / "forms" / "source.py"))["model"]


def pattern(cells):
    return np.arange(len(cells)) ** 2 % 3.0


def figures(projection):
    cells, control = projection.cells, pattern(projection.cells)
    seen = projection.transpose(projection.matrix @ control)
    return [len(cells), cells.volumes @ control, cells.total_variation(control), seen @ control]


def refined_figures(mesh):
    for _ in range(2):
        mesh = refine(mesh, geometry.cell_numbers(mesh) % 29 == 0)
    found = figures(lay(mesh, mesh="cells")) + figures(lay(mesh, ancestor=2))
    found += [group_measure(mesh, g.number, mesh.topology.dim - g.dim) for g in mesh._groups]
    owned = mesh.comm.allgather(geometry.owned_cells(mesh))
    assert max(owned) <= 1.1 * np.mean(owned) + 2, owned
    return found


def source_figures(file):
    problem = discretize(
        SOURCE(make(file)), np.arange(3.0), ControlMeshSettings(), SolverSettings()
    )
    return [*figures(problem.projection), problem.value(pattern(problem.cells))]


plate, one_cell = make("plate.msh"), make(cells=1, cell_type="quadrilateral")
found = {
    "region": figures(lay(plate, region="heater")),
    "grid": figures(lay(plate, grid=9)),
    "grid in a region": figures(lay(plate, grid=3, region="heater")),
    "file": figures(lay(plate, mesh_file=str(MESHES / "l-shape.msh"))),
    "vertices": figures(lay(make("bar.msh"), mesh="vertices")),
    "an empty rank": figures(lay(one_cell, mesh="cells")) + figures(lay(one_cell, grid=2)),
    "slabs": figures(lay(make(shape="box", cells=[1, 1, 60]), mesh="cells")),
    "hexahedra": figures(
        lay(make(shape="box", cells=2, cell_type="hexahedron", refinements=1), mesh="cells")
    ),
    "refined plate": refined_figures(plate),
    "refined box": refined_figures(make(shape="box", cells=3)),
    "refined interval": refined_figures(make(shape="interval")),
}
found |= {Path(file).name: source_figures(file) for file in sys.argv[1:]}
try:
    make("missing.msh")
except InputError:
    found["ranks that heard of the missing file"] = [
        MPI.COMM_WORLD.allreduce(1) / MPI.COMM_WORLD.size
    ]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
