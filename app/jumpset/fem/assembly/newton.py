"""Nonlinear state equations, by PETSc's SNES."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import dolfinx
import numpy as np
from petsc4py import PETSc

from jumpset.arrays import Indices
from jumpset.errors import InputError, SolveError
from jumpset.fem.assembly.linear_solver import LinearSolver, configured, reason_name
from jumpset.fem.meshes import geometry

# A warm start may begin at round-off, so it is mostly the size of the step that ends the solve.
_DEFAULTS = {"snes_rtol": 1e-12, "snes_stol": 1e-9, "snes_max_it": 60}


class Equation(Protocol):
    """What Newton's method needs of an equation for `state`."""

    state: dolfinx.fem.Function
    matrix: PETSc.Mat
    fixed: Indices

    def moved(self) -> None: ...

    def residual_vector(self) -> PETSc.Vec: ...

    def linearization(self) -> LinearSolver: ...


class Newton:
    """Newton's method with a line search. Its linear solves are the equation's own."""

    def __init__(
        self, equation: Equation, lift: dolfinx.fem.Function, options: Mapping[str, Any]
    ) -> None:
        self._equation = equation
        self._guesses = _first_guesses(lift, equation.fixed)
        self._iterate, residual = equation.matrix.createVecs()
        self._last_solution: PETSc.Vec | None = None
        self._error: InputError | SolveError | None = None
        self._snes = PETSc.SNES().create(equation.matrix.comm)
        self._snes.setFunction(self._residual, residual)
        self._snes.setJacobian(self._jacobian, equation.matrix)
        self._snes.ksp.setType("preonly")
        self._snes.ksp.pc.setType("python")
        self._snes.ksp.pc.setPythonContext(self)
        self._setting_up: AbstractContextManager[None] = configured(
            self._snes, {**_DEFAULTS, **options}, options
        )

    def solve(self) -> None:
        """Start from the last solution, and from the first guesses if that fails."""
        for start in filter(None, (self._last_solution, *self._guesses)):
            self._error = None
            # PETSc would remember a failed linear solve, and fail every later one.
            self._snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            start.copy(self._iterate)
            with self._setting_up:
                self._snes.solve(None, self._iterate)
            self._setting_up = nullcontext()
            if isinstance(self._error, InputError):
                raise self._error
            if (reason := self._snes.getConvergedReason()) > 0:
                if self._last_solution is None:
                    self._guesses = [start]
                self._move_to(self._iterate)
                self._last_solution = self._iterate.copy()
                return
        raise SolveError(
            "Newton's method did not solve the state equation: PETSc reports "
            f"{reason_name(PETSc.SNES.ConvergedReason, reason)}. "
            f"{self._error or 'Check that it has a solution, or set snes options in solver.petsc.'}"
        )

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        """PETSc calls this for each Newton step. An exception must not pass through it."""
        step.zeroEntries()
        try:
            self._equation.linearization().solve(rhs, step)
        except (InputError, SolveError) as error:
            self._error = error
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _residual(self, snes: PETSc.SNES, point: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._move_to(point)
        self._equation.residual_vector().copy(residual)

    def _jacobian(self, snes: PETSc.SNES, point: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._move_to(point)
        self._equation.linearization()

    def _move_to(self, point: PETSc.Vec) -> None:
        point.copy(self._equation.state.x.petsc_vec)
        self._equation.state.x.scatter_forward()
        self._equation.moved()


def _first_guesses(lift: dolfinx.fem.Function, fixed: Indices) -> list[PETSc.Vec]:
    """States with the Dirichlet values of `lift`, and elsewhere their mean, zero, or a ramp.

    Laws such as 1/y, y⁴ or |∇y|²∇y are undefined or singular at zero, or at any constant.
    """
    space, given = lift.function_space, lift.x.petsc_vec
    comm, block = space.mesh.comm, space.dofmap.bs
    totals, counts = (
        sum(comm.allgather(np.bincount(fixed % block, weights, block)))
        for weights in (given.array[fixed], None)
    )
    mean = totals / np.maximum(counts, 1)
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    lower, upper = geometry.bounding_box(comm, points)
    ramp = 1 + (points - lower).sum(axis=1, keepdims=True) / (upper - lower).sum()
    guesses = []
    for inside in (mean, 0.0, ramp) if np.any(mean) else (0.0, ramp):
        guess = given.duplicate()
        guess.array.reshape(-1, block)[:] = inside
        guess.array[fixed] = given.array[fixed]
        guesses.append(guess)
    return guesses
