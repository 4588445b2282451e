"""Prints gradients and final objectives, to be compared between numbers of ranks."""

import json
import runpy
from pathlib import Path

import numpy as np

import jumpset
from jumpset.fem.discretization import discretize
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings

model = runpy.run_path(str(Path(__file__).parents[2] / "models" / "equations.py"))["model"]
mesh = jumpset.make_mesh(cells=8)
figures = {}
for kind in ("linear", "bilinear", "semilinear", "vector"):
    problem = discretize(model(mesh, kind), np.arange(2.0), ControlMeshSettings(), SolverSettings())
    figures[kind] = problem.gradient(np.random.default_rng(0).random(64)).tolist()
figures["objective"] = jumpset.run("convection", {"mesh.cells": 16}).objective
if mesh.comm.rank == 0:
    print(json.dumps(figures))
