"""A stationary optimal control problem, as its user describes it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx
import numpy as np
import ufl

from jumpset.arrays import Floats
from jumpset.errors import InputError
from jumpset.fem.control_mesh import control_projection
from jumpset.fem.dirichlet import Dirichlet
from jumpset.fem.discrete import StationaryProblem
from jumpset.fem.forms import interpolate
from jumpset.fem.mesh import Mesh, as_mesh, function_space
from jumpset.fem.state import StateEquation
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings

MAX_DEGREE = 10


@dataclass(frozen=True, eq=False)
class Stationary:
    """Minimize `objective(y, w)` where `residual(y, w, v) = 0` for all test functions v.

    The state y is a Lagrange function of the given `degree` and `shape`, such as `(2,)` for a
    plane displacement. `convex` states whether the objective is convex in the control; by default
    it counts as convex only if the forms prove it.
    """

    mesh: Mesh
    residual: Callable[[Any, Any, Any], ufl.Form]
    objective: Callable[[Any, Any], ufl.Form]
    dirichlet: Dirichlet = field(default_factory=dict)
    _: KW_ONLY
    degree: int = 1
    shape: tuple[int, ...] = ()
    convex: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "mesh", as_mesh(self.mesh))
        object.__setattr__(self, "shape", tuple(np.atleast_1d(self.shape).tolist()))
        object.__setattr__(self, "dirichlet", self.dirichlet or {})
        for name, arguments in (("residual", "y, w, v"), ("objective", "y, w")):
            function = getattr(self, name)
            if not callable(function) or isinstance(function, ufl.Form):
                raise InputError(f"`{name}` must be a function: lambda {arguments}: a UFL form.")
        if not hasattr(self.dirichlet, "items"):
            raise InputError('`dirichlet` must map boundaries to values, as in {"boundary": 0.0}.')
        if not isinstance(self.degree, int) or not 1 <= self.degree <= MAX_DEGREE:
            raise InputError(f"`degree` must be from 1 to {MAX_DEGREE}, not {self.degree!r}.")

    def state(self, control: Any) -> dolfinx.fem.Function:
        """The state for a number, a vector or a UFL expression, taken at the cells' midpoints."""
        shape = control.ufl_shape if hasattr(control, "ufl_shape") else np.shape(control)
        function = dolfinx.fem.Function(function_space(self.mesh, "DG", 0, shape))
        interpolate(function, control)
        equation = StateEquation(self, function, SolverSettings())
        equation.solve()
        return equation.state

    def discretize(
        self, values: Floats, control_mesh: ControlMeshSettings, solver: SolverSettings
    ) -> StationaryProblem:
        """For jumpset's own use: the problem that methods see."""
        projection = control_projection(self.mesh, control_mesh, values.shape[1:])
        return StationaryProblem(self, projection, solver)
