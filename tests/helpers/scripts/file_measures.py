"""Print the measures of some mesh files and of their groups. An unclear group has None."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from helpers.meshes import group_measure, lay, make
from jumpset import InputError

figures = {}
for path in map(Path, sys.argv[1:]):
    mesh = make(path)
    figures[path.name] = found = {"volume": lay(mesh).cells.volumes.sum()}
    for group in mesh._groups:
        codimension = mesh.topology.dim - group.dim
        key = f"{('dx', 'ds')[codimension]}{group.number}"
        try:
            found[key] = group_measure(mesh, group.number, codimension)
        except InputError:
            found[key] = None
if mesh.comm.rank == 0:
    print(json.dumps(figures))
