"""The dual-weighted-residual estimate of the error in the objective, for a fixed control.

With y_h the discrete state, y the state one degree higher and z the adjoint at their mean,

    J(y) − J_h(y_h) ≈ −F(y_h)(z − I z) − F(y_h)(I z) + flux · (y − y_h) + J(y_h) − J_h(y_h).

The first term is the usual one. The second vanishes unless the residual has inexact quadrature
or data, the third lives on Dirichlet boundaries, and the last is the objective's own error.
"""

import gc
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from jumpset.arrays import Floats
from jumpset.errors import SolveError
from jumpset.fem.assembly.forms import assemble_into, compile_form
from jumpset.fem.estimates.enrichment import Describe, Enrichment
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.stationary.reduced_problem import StationaryProblem

#: Up to this size, a collection of garbage costs more than it frees.
_FEW_CELLS = 20_000


@dataclass(frozen=True)
class Estimate:
    """`correction` estimates the exact objective minus the discrete one. It is the sum over all
    ranks of `indicators`, which has an entry for each owned cell."""

    correction: float
    indicators: Floats


def estimate_error(problem: StationaryProblem, control: Floats, describe: Describe) -> Estimate:
    """`describe(mesh)` is the model on another mesh. It is called only for interpolated data."""
    with problem.timing():
        problem.solve_adjoint(control)
        rich = Enrichment(problem, describe)
        rich.prolong(problem.equation.state, rich.state)
        indicators = _by_cell(problem.model.mesh, rich.objective - problem.objective_form)
        indicators += _weighted_residuals(problem, rich)
        del rich
        free_memory(problem.model.mesh)
    correction = sum(problem.model.mesh.comm.allgather(float(indicators.sum())))
    if not np.isfinite(correction):
        raise SolveError("The error estimate is not finite. Look for singular data in the model.")
    return Estimate(correction, indicators)


def free_memory(mesh: Mesh) -> None:
    """Destroy unused matrices now. Under MPI, PETSc does so only when all ranks ask."""
    if mesh.topology.index_map(mesh.topology.dim).size_global > _FEW_CELLS:
        gc.collect()
        PETSc.garbage_cleanup(mesh.comm)


def _weighted_residuals(problem: StationaryProblem, rich: Enrichment) -> Floats:
    coarse, mesh = problem.equation, problem.model.mesh
    state, discrete_state = rich.state.x.array, rich.state.x.array.copy()
    residual = rich.residual()

    for condition in rich.bcs:
        condition.set(state)
    rich.state.x.scatter_forward()
    data_error = (state - discrete_state)[rich.fixed]
    has_data_error = mesh.comm.allreduce(int(data_error.any())) > 0
    rich.linearize()
    rich.correct(rich.state, -(rich.residual() if has_data_error else residual))

    # The midpoint rule makes the estimate exact for a linear equation and a quadratic objective.
    state[:] = (state + discrete_state) / 2
    if not coarse.is_linear:
        rich.linearize()
    rich.transpose()
    rich.prolong(coarse.adjoint, rich.adjoint)
    rich.correct(rich.adjoint, rich.dual_residual())

    smooth, on_coarse = (dolfinx.fem.Function(coarse.space) for _ in range(2))
    smooth.interpolate(rich.adjoint)
    rich.prolongation.multTranspose(residual, on_coarse.x.petsc_vec)
    on_coarse.x.array[:] *= -smooth.x.array
    on_fine = dolfinx.fem.Function(rich.space)
    rich.prolong(smooth, on_fine)
    on_fine.x.petsc_vec.axpy(-1.0, rich.adjoint.x.petsc_vec)
    on_fine.x.petsc_vec.pointwiseMult(on_fine.x.petsc_vec, residual)
    if has_data_error:
        on_fine.x.array[rich.fixed] += rich.dual_residual().array[rich.fixed] * data_error
    return _spread(mesh, on_fine) + _spread(mesh, on_coarse)


def _spread(mesh: Mesh, by_node: dolfinx.fem.Function) -> Floats:
    """Divide each owned node's amount equally among the cells that share the node."""
    dofmap = by_node.function_space.dofmap
    nodes = dofmap.list[: geometry.owned_cells(mesh)]
    sharers = dolfinx.la.vector(dofmap.index_map)
    sharers.array[:] = np.bincount(nodes.ravel(), minlength=len(sharers.array))
    sharers.scatter_reverse(dolfinx.la.InsertMode.add)
    sharers.scatter_forward()
    by_node.x.scatter_forward()
    shares = by_node.x.array.reshape(-1, dofmap.bs).sum(axis=1) / sharers.array
    return shares[nodes].sum(axis=1)


def _by_cell(mesh: Mesh, functional: ufl.Form) -> Floats:
    """The part of `functional` that belongs to each owned cell."""
    parts = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    test = ufl.TestFunction(parts.function_space)
    integrals = [
        part.reconstruct(
            part.integrand() * (ufl.avg(test) if part.integral_type() == "interior_facet" else test)
        )
        for part in functional.integrals()
    ]
    assemble_into(parts.x.petsc_vec, compile_form(ufl.Form(integrals), mesh))
    return parts.x.array[parts.function_space.dofmap.list[: geometry.owned_cells(mesh), 0]]
