"""Prints figures of models with points that must not depend on the number of ranks."""

import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
import jumpset
from helpers.meshes import make
from helpers.point_models import beam, nonlinear, reduced, sensed
from jumpset.fem.estimates.dwr import estimate_error

mesh, figures = make(cells=8), []
for describe in (sensed, nonlinear, beam):
    problem = reduced(describe(mesh))
    control = np.random.default_rng(0).random(len(problem.cells))
    figures += [problem.value(control), *problem.gradient(control)]
figures.append(estimate_error(reduced(sensed(mesh)), control, sensed).correction)
try:
    jumpset.Points(mesh, [(0.5, 0.5), (2, 0)])
except jumpset.InputError as error:
    if mesh.comm.rank == 0:
        print(json.dumps({"figures": figures, "error": str(error)}))
