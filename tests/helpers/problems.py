"""Stationary models as the problems that methods see."""

import numpy as np

from jumpset.fem.discretization import discretize
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings


def discretized(description, **solver):
    """With a binary control on the mesh's own cells."""
    values = np.array([0.0, 1.0])
    return discretize(description, values, ControlMeshSettings(), SolverSettings(**solver))


def value_at(description, level=1.0, **solver):
    """The objective of a constant control."""
    problem = discretized(description, **solver)
    return problem.value(np.full(len(problem.cells), level))
