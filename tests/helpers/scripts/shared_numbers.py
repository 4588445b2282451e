"""Prints how the shared numbering of cells compares with a sort of all of them on one rank."""

import json
import tracemalloc

import numpy as np

import jumpset
import jumpset.fem
from jumpset.fem.controls.control_mesh import control_projection
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.exchange import position_ranks
from jumpset.fem.meshes.refinement import refine
from jumpset.fem.output.control_tiling import control_tiling
from jumpset.mesh_settings import ControlMeshSettings


def sorted_places(points):
    return np.argsort(np.lexsort(points.round(9).T[::-1]))


def joined(rows):
    return np.concatenate(comm.allgather(rows))


found = {}
for name, table in {
    "one cell": {"cells": 1, "cell_type": "quadrilateral"},
    "interval": {"shape": "interval", "cells": 700},
    "box": {"shape": "box", "cells": 5},
}.items():
    mesh = jumpset.make_mesh(**table)
    comm, middles = mesh.comm, geometry.midpoints(mesh)
    everywhere = joined(middles[: geometry.owned_cells(mesh)])
    expected = sorted_places(everywhere)[geometry.global_cells(mesh)]
    found[name] = np.array_equal(geometry.cell_numbers(mesh), expected)

fine = refine(mesh, geometry.cell_numbers(mesh) % 7 == 0)
parents = geometry.of_parents(mesh, fine, middles)
found["parents"] = np.array_equal(parents, everywhere[fine._ancestors[:, -1]])

repeated = np.random.default_rng(comm.rank).integers(4, size=(900 * comm.rank + 5, 2)) / 3
found["ties"] = np.array_equal(
    joined(position_ranks(comm, repeated)), sorted_places(joined(repeated))
)

mesh = jumpset.make_mesh(shape="box", cells=2, refinements=2)
projection = control_projection(mesh, ControlMeshSettings(ancestor=2), ())
tiling = control_tiling(projection, np.arange(48))
found["tiles"] = tiling is None or np.allclose(
    tiling.points[tiling.corners].mean(axis=1), projection.cells.centers[tiling.labels]
)

mesh = jumpset.make_mesh(cells=256)
geometry.cell_entities(mesh, 1)
tracemalloc.start()
cells = control_projection(mesh, ControlMeshSettings(mesh="cells"), ()).cells
found["lean"] = tracemalloc.get_traced_memory()[1] < 150 * len(cells)

verdicts = comm.allgather(found)
if comm.rank == 0:
    print(json.dumps({name: all(each[name] for each in verdicts) for name in found}))
