"""From a user's description of a PDE to the problem that methods see."""

from jumpset.arrays import Floats
from jumpset.fem.controls.control_mesh import control_projection
from jumpset.fem.stationary.description import Stationary
from jumpset.fem.stationary.given_control import remember_control_mesh
from jumpset.fem.stationary.reduced_problem import StationaryProblem
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.problem import FiniteElementModel, Problem
from jumpset.settings import SolverSettings


def discretize(
    model: FiniteElementModel,
    values: Floats,
    control_mesh: ControlMeshSettings,
    solver: SolverSettings,
) -> Problem:
    if isinstance(model, Stationary):
        projection = control_projection(model.mesh, control_mesh, values.shape[1:])
        remember_control_mesh(model.mesh, control_mesh)
        return StationaryProblem(model, projection, solver)
    # Imported late: stationary runs start sooner without the reduction's libraries.
    from jumpset.fem.transient.parabolic import Parabolic
    from jumpset.fem.transient.parabolic_problem import parabolic_problem

    assert isinstance(model, Parabolic)
    return parabolic_problem(model, values, control_mesh, solver)
