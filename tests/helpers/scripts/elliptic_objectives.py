"""Prints the objective of each method on a small symmetric problem. Run under mpirun."""

import json

import jumpset
from jumpset.parallel import Team

SETTINGS = {
    "slip": {"control.tv_weight": 1e-4, "method.levels": 2},
    "block-slip": {"control.tv_weight": 1e-4, "method.patches": 4},
    "btr": {},
    "cia-btr": {"method.gap": 1e-2},
}
objectives = {
    name: jumpset.run("elliptic", {"mesh.cells": 12, "method.name": name, **settings}).objective
    for name, settings in SETTINGS.items()
}
if Team.world().rank == 0:
    print(json.dumps(objectives))
