"""A stationary optimal control problem, as its user describes it."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from jumpset.errors import InputError
from jumpset.fem.assembly.dirichlet import Dirichlet, by_position
from jumpset.fem.assembly.elements import Element, state_element
from jumpset.fem.assembly.state_equation import StateEquation
from jumpset.fem.meshes.mesh import MAX_DEGREE, Mesh, as_mesh
from jumpset.fem.stationary.given_control import control_function
from jumpset.problem import FiniteElementModel
from jumpset.settings import SolverSettings

_MOST_COMPONENTS = 1000


@dataclass(frozen=True, eq=False)
class Stationary(FiniteElementModel):
    """Minimize `objective(y, w)` where `residual(y, w, v) = 0` for all test functions v.

    The state y is a Lagrange function of the given `degree` and `shape`, such as `(2,)` for a
    plane displacement, or else lies in `element`: a Basix element, a tuple (family, degree, shape),
    or a mapping from the names of fields to those. `convex` states whether the objective is convex
    in the control; by default it counts as convex only if the forms prove it.
    """

    mesh: Mesh
    residual: Callable[[Any, Any, Any], ufl.Form]
    objective: Callable[[Any, Any], ufl.Form]
    dirichlet: Dirichlet = field(default_factory=dict)
    _: KW_ONLY
    degree: int = 1
    shape: tuple[int, ...] = ()
    element: Any = None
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
        if self.element is not None and (self.degree, self.shape) != (1, ()):
            raise InputError(
                "`element` has its own degree and shape. Leave out `degree` and `shape`."
            )
        object.__setattr__(self, "dirichlet", by_position(self.dirichlet, self._names_by_part()))
        if not isinstance(self.convex, bool | np.bool_ | None):
            raise InputError(f"`convex` must be True, False or None, not {self.convex!r}.")
        in_residual, in_objective = _parameters(self.residual), _parameters(self.objective)
        swapped = len(in_objective) > 1 and in_objective[1::-1] == in_residual[:2]
        if swapped or in_residual[:3] == ["y", "v", "w"]:
            raise InputError(
                "The arguments are passed in order, not by name: "
                "write residual=lambda y, w, v: ... and objective=lambda y, w: ..."
            )

    @cached_property
    def finite_element(self) -> Element:
        """The Basix element of the state."""
        lagrange = ("Lagrange", self.degree, self.shape)
        return state_element(self.mesh, lagrange if self.element is None else self.element)

    @property
    def field_names(self) -> tuple[str, ...]:
        """A name for each field of the state, as the output shows it."""
        if isinstance(self.element, Mapping):
            return tuple(self.element)
        count = _count_fields(self.finite_element)
        return ("state",) if count == 1 else tuple(f"state_{index}" for index in range(count))

    def _names_by_part(self) -> tuple[str, ...]:
        """The parts of a nested mixed element have indices only."""
        element, names = self.finite_element, self.field_names
        count = len(element.sub_elements) if element.is_mixed else 1
        return names if len(names) == count else tuple(map(str, range(count)))

    def state(self, control: Any) -> dolfinx.fem.Function:
        """The state for a result or its control, or for a number, a vector or a UFL expression,
        which is taken at the cells' midpoints."""
        function = control_function(self.mesh, control, self._takes)
        equation = StateEquation(self, function, SolverSettings())
        equation.solve()
        return equation.state

    def _takes(self, shape: tuple[int, ...]) -> bool:
        """Whether the residual can be formed with control values of this shape."""
        domain, cell = self.mesh.ufl_domain(), self.mesh.basix_cell()
        space = ufl.FunctionSpace(domain, self.finite_element)
        if math.prod(shape) > _MOST_COMPONENTS:
            return False
        values = ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 1, shape=shape or None))
        try:
            self.residual(ufl.Coefficient(space), ufl.Coefficient(values), ufl.TestFunction(space))
        except Exception:
            return False
        return True


def _count_fields(element: Element) -> int:
    return sum(map(_count_fields, element.sub_elements)) if element.is_mixed else 1


def _parameters(function: Callable[..., Any]) -> list[str]:
    """The names of the parameters that take one argument each."""
    listed = inspect.signature(function).parameters.values()
    return [item.name for item in listed if item.kind is item.POSITIONAL_OR_KEYWORD]
