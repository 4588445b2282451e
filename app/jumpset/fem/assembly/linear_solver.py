"""Linear solves with PETSc: choosing a solver, reusing its work and checking its answer."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from jumpset.errors import InputError, SolveError
from jumpset.settings import SolverSettings

# By the mesh's dimension: the most unknowns that "auto" factorizes first, and as a last resort.
DIRECT_UP_TO = {1: math.inf, 2: 1_500_000, 3: 80_000}
_DIRECT_FALLBACK_UP_TO = {1: math.inf, 2: 5_000_000, 3: 400_000}
# A converged solve leaves far less than this share of the right-hand side. A singular one does not.
_LARGEST_RESIDUAL = 1e-5
_prefixes = (f"jumpset{number}_" for number in itertools.count())


@dataclass(frozen=True)
class _Strategy:
    options: Mapping[str, Any]
    #: Krylov iterations that cost as much as a new factorization; 0 never reuses an old one.
    patience: int = 0
    needs_symmetry: bool = False
    #: Elimination without pivoting can lose digits without failing.
    checks_backward_error: bool = False


_LU = {"ksp_type": "preonly", "pc_type": "lu"}
# Serial 2D solves are five times faster with PETSc's own factors than with those of MUMPS.
_PLAIN_LU = _Strategy(_LU | {"pc_factor_mat_ordering_type": "metisnd"}, 36, False, True)
# The ordering that MUMPS picks by itself is a hundred times slower on crossed meshes.
_MUMPS = _LU | {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 5,
    "mat_mumps_icntl_14": 50,
}
_GAMG = {"pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_max_it": 400}
_MULTIGRID = [
    _Strategy(_GAMG | {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}, needs_symmetry=True),
    _Strategy(
        _GAMG
        | {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 60}
        | {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
    ),
]


@contextmanager
def configured(solver: Any, options: Mapping[str, Any], users: Iterable[str]) -> Iterator[None]:
    """Give a KSP or SNES its options for its first solve, which must read those in `users`."""
    prefix, database = next(_prefixes), PETSc.Options()
    try:
        try:
            for name, value in options.items():
                database[prefix + name] = value
            solver.setOptionsPrefix(prefix)
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses solver.petsc: {_petsc_reason(error)}") from None
        yield
        if unused := [name for name in users if not database.used(prefix + name)]:
            raise InputError(
                f"PETSc has no use for solver.petsc.{unused[0]} in this solve. "
                "Check its spelling, or remove it."
            )
    finally:
        for name in options:
            database.delValue(prefix + name)


class LinearSolver:
    """Solves with `matrix`, whose unknowns belong to `space`. Call `update` after changing it."""

    def __init__(
        self, matrix: PETSc.Mat, space: dolfinx.fem.FunctionSpace, settings: SolverSettings
    ) -> None:
        self._matrix, self._space, self._settings = matrix, space, settings
        self._strategies = _strategies(space, matrix.getSize()[0], settings)
        self._residual = matrix.createVecLeft()
        self._ksp: PETSc.KSP | None = None
        self._position = 0
        self._transposed: LinearSolver | None = None
        self.update()

    def update(self) -> None:
        """The entries of the matrix have changed."""
        # In parallel, PETSc objects that Python has dropped are freed only on request.
        PETSc.garbage_cleanup(self._matrix.comm)
        self._outdated = self._transposed_outdated = True
        self._symmetric: bool | None = None
        self._norm: float | None = None

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> None:
        """Solve, or raise `SolveError`. Iterative solvers start from `solution` if it helps."""
        size = rhs.norm()
        if not math.isfinite(size):
            raise SolveError(
                "The equation's data are not finite. Look for a division by zero, a root or a log."
            )
        transpose = transpose and not self.is_symmetric()
        if not self._residual_norm(rhs, solution, transpose) < size:
            solution.zeroEntries()
        if size == 0:
            return
        if self._outdated and self._solve_with_old_factors(rhs, solution, transpose):
            return
        for position in range(self._position, len(self._strategies)):
            strategy = self._strategies[position]
            if strategy.needs_symmetry and not self.is_symmetric():
                continue
            if transpose and strategy.options["pc_type"] != "lu":
                return self._transposed_solver().solve(rhs, solution)
            if (failure := self._attempt(position, rhs, solution, transpose)) is None:
                return
            solution.zeroEntries()
        # Another control may give a matrix that the first strategy can solve again.
        self._ksp, self._position = None, 0
        raise SolveError(
            f"A linear solve failed: {failure}. The operator may be singular: check the boundary "
            'conditions and coefficients. Otherwise try solver.linear = "direct" or solver.petsc.'
        )

    def _attempt(
        self, position: int, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool
    ) -> str | None:
        """Solve with one strategy; returns what went wrong, if anything did."""
        strategy = self._strategies[position]
        setting_up: AbstractContextManager[None] = nullcontext()
        if self._ksp is None or position != self._position:
            self._position = position
            self._ksp = PETSc.KSP().create(self._matrix.comm)
            if strategy.options["pc_type"] == "gamg":
                _attach_rigid_motions(self._matrix, self._space)
            setting_up = configured(self._ksp, strategy.options, self._settings.linear_options)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.setOperators(self._matrix)
        self._outdated, self._worn = False, False
        try:
            with setting_up:
                self._ksp.setInitialGuessNonzero(self._ksp.getType() != "preonly")
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(rhs, solution)
        except PETSc.Error as error:
            return _petsc_reason(error)
        if (reason := self._ksp.getConvergedReason()) < 0:
            return f"PETSc reports {reason_name(PETSc.KSP.ConvergedReason, reason)}"
        return self._fault(rhs, solution, transpose, strategy.checks_backward_error)

    def _solve_with_old_factors(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> bool:
        """A step changes few entries, so the last factors precondition the new matrix well."""
        patience = self._strategies[self._position].patience
        if self._ksp is None or patience == 0 or self._worn:
            return False
        self._ksp.pc.setReusePreconditioner(True)
        krylov = PETSc.KSP().create(self._matrix.comm)
        krylov.setType("fgmres")
        krylov.setPC(self._ksp.getPC())
        krylov.setTolerances(rtol=1e-13, max_it=patience)
        krylov.setInitialGuessNonzero(True)
        (krylov.solveTranspose if transpose else krylov.solve)(rhs, solution)
        converged = krylov.getConvergedReason() > 0
        self._worn = krylov.getIterationNumber() > patience // 3
        krylov.destroy()
        return converged and self._fault(rhs, solution, transpose, False) is None

    def _fault(
        self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool, check_backward_error: bool
    ) -> str | None:
        residual = self._residual_norm(rhs, solution, transpose)
        if not math.isfinite(residual):
            return "its solution is not finite"
        allowed = _LARGEST_RESIDUAL
        if "ksp_rtol" in self._settings.linear_options:
            allowed = max(allowed, 100 * float(self._settings.linear_options["ksp_rtol"]))
        if residual > allowed * rhs.norm():
            return f"it left a relative residual of {residual / rhs.norm():.1e}"
        if check_backward_error:
            if self._norm is None:
                self._norm = self._matrix.norm(PETSc.NormType.INFINITY)
            if residual > 1e-13 * self._norm * solution.norm():
                return "elimination without pivoting was unstable"
        return None

    def _residual_norm(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> float:
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        multiply(solution, self._residual)
        self._residual.axpy(-1.0, rhs)
        return self._residual.norm()

    def is_symmetric(self) -> bool:
        if self._symmetric is None:
            probe, image = self._matrix.createVecs()
            probe.array[:] = np.cos(np.arange(*probe.getOwnershipRange(), dtype=float) ** 2)
            self._matrix.mult(probe, image)
            self._matrix.multTranspose(probe, self._residual)
            self._residual.axpy(-1.0, image)
            # Row by row: in the model's units, Dirichlet or penalty rows may dwarf all others.
            self._matrix.getDiagonal(probe)
            scale = np.abs(probe.array) + np.abs(image.array)
            self._residual.array[:] = np.abs(self._residual.array) > 1e-13 * scale
            self._symmetric = bool(self._residual.norm() == 0)
        return self._symmetric

    def _transposed_solver(self) -> "LinearSolver":
        """Few preconditioners can be transposed, so the transposed matrix gets its own."""
        if self._transposed_outdated or self._transposed is None:
            transposed = self._matrix.transpose(PETSc.Mat())
            self._transposed = LinearSolver(transposed, self._space, self._settings)
            self._transposed_outdated = False
        return self._transposed


def reason_name(reasons: type, code: int) -> str:
    names = [name for name, value in vars(reasons).items() if value == code]
    return max(names, key=len, default=str(code))


def _strategies(
    space: dolfinx.fem.FunctionSpace, unknowns: int, settings: SolverSettings
) -> list[_Strategy]:
    """What to try, in order. A user's own options get no fallback."""
    dimension = space.mesh.topology.dim
    direct = [_Strategy(_MUMPS, patience=24 if dimension == 3 else 0)]
    own = settings.linear_options
    factorize = settings.linear == "direct" or (
        settings.linear == "auto" and unknowns <= DIRECT_UP_TO[dimension]
    )
    if own:
        if "pc_type" not in own:
            base = direct[0].options if factorize else _MULTIGRID[1].options
        elif own["pc_type"] in ("lu", "cholesky"):
            base = _MUMPS
        else:
            base = {"ksp_rtol": _GAMG["ksp_rtol"]}
        return [_Strategy({**base, **own})]
    if space.mesh.comm.size == 1 and dimension < 3:
        direct.insert(0, _PLAIN_LU)
    if factorize:
        return direct
    affordable = settings.linear == "auto" and unknowns <= _DIRECT_FALLBACK_UP_TO[dimension]
    return _MULTIGRID + (direct if affordable else [])


def _attach_rigid_motions(matrix: PETSc.Mat, space: dolfinx.fem.FunctionSpace) -> None:
    """Multigrid for a displacement converges well only if coarse levels can rotate."""
    dimension = space.mesh.geometry.dim
    if dimension > 1 and space.value_shape == (dimension,):
        points = matrix.createVecRight()
        owned = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dimension]
        if points.getSize() == space.dofmap.index_map.size_global * dimension:
            points.array[:] = owned.ravel()
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))


def _petsc_reason(error: PETSc.Error) -> str:
    return str(error).splitlines()[-1].split("] ", 1)[-1].strip()
