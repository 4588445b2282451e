"""The true and the estimated error of a model whose control is 1."""

import numpy as np

from jumpset.fem.discretization import discretize
from jumpset.fem.estimates.dwr import estimate_error, varies_with_mesh
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings


def error_and_estimate(describe, exact, mesh):
    problem = discretize(describe(mesh), np.arange(2.0), ControlMeshSettings(), SolverSettings())
    control = np.ones(len(problem.cells))
    varies = varies_with_mesh(problem.model, problem.projection, describe)
    return exact - problem.value(control), estimate_error(problem, control, describe, varies)
