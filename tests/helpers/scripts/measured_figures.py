"""Prints moments of measured fields and volumes of regions. Argument: a folder with data."""

import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))

from helpers.meshes import MESHES, lay, make
from helpers.regions import tile_volumes
from jumpset import read_field
from jumpset.fem.output.control_tiling import control_tiling

folder, figures = Path(sys.argv[1]), {}
mesh = make("plate.msh", refinements=1)
for file, name in (("s.csv", None), ("a.npy", None), ("f.vtu", "heat")):
    for degree in (0, 2):
        function = read_field(mesh, folder / file, name, degree=degree)
        owned = function.function_space.dofmap.index_map.size_local
        points = function.function_space.tabulate_dof_coordinates()[:owned]
        moments = function.x.array[:owned] @ (1 + points)
        figures[f"{file} {degree}"] = mesh.comm.allreduce(moments).tolist()

mesh = make("fichera.msh")
choices = [{}, {"mesh": "vertices"}, {"grid": 3}, {"region": "x < -0.5"}]
choices += [
    {"grid": 2, "region": lambda x: x[2] < -0.5},
    {"mesh_file": str(MESHES / "fichera.msh")},
]
for index, keys in enumerate(choices):
    projection = lay(mesh, **keys)
    tiling = control_tiling(projection, np.arange(len(projection.cells)) % 3)
    if mesh.comm.rank == 0:
        volumes = tile_volumes(tiling.points, tiling.corners)
        figures[f"regions {index}"] = np.bincount(tiling.labels + 1, volumes).tolist()
if mesh.comm.rank == 0:
    print(json.dumps(figures))
