"""A stationary optimal control problem, as its user describes it."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx
import numpy as np
import ufl

from jumpset.errors import InputError
from jumpset.fem.assembly.dirichlet import Dirichlet
from jumpset.fem.assembly.interpolation import interpolate
from jumpset.fem.assembly.state_equation import StateEquation
from jumpset.fem.meshes.mesh import MAX_DEGREE, Mesh, as_mesh, function_space
from jumpset.problem import FiniteElementModel
from jumpset.settings import SolverSettings


@dataclass(frozen=True, eq=False)
class Stationary(FiniteElementModel):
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
        if not isinstance(self.convex, bool | np.bool_ | None):
            raise InputError(f"`convex` must be True, False or None, not {self.convex!r}.")
        in_residual, in_objective = _parameters(self.residual), _parameters(self.objective)
        swapped = len(in_objective) > 1 and in_objective[1::-1] == in_residual[:2]
        if swapped or in_residual[:3] == ["y", "v", "w"]:
            raise InputError(
                "The arguments are passed in order, not by name: "
                "write residual=lambda y, w, v: ... and objective=lambda y, w: ..."
            )

    def state(self, control: Any) -> dolfinx.fem.Function:
        """The state for a number, a vector or a UFL expression, taken at the cells' midpoints."""
        shape = control.ufl_shape if hasattr(control, "ufl_shape") else np.shape(control)
        function = dolfinx.fem.Function(function_space(self.mesh, "DG", 0, shape))
        interpolate(function, control, "The control")
        equation = StateEquation(self, function, SolverSettings())
        equation.solve()
        return equation.state


def _parameters(function: Callable[..., Any]) -> list[str]:
    """The names of the parameters that take one argument each."""
    listed = inspect.signature(function).parameters.values()
    return [item.name for item in listed if item.kind is item.POSITIONAL_OR_KEYWORD]
