"""A user's plain problem, held to the `Problem` protocol."""

from typing import Any

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.switching.time_axis import time_axis
from jumpset.errors import InputError, SolveError, user_code
from jumpset.problem import HasFreeTimes

#: The members of the optional protocols that make sense without finite elements.
_OPTIONAL = (
    "convex",
    "hessian_action",
    "hessian",
    "details",
    "pictures",
    "write_fields",
    "state_dofs",
)


class CheckedProblem:
    """Offers what `problem` offers, and checks what `value` and `gradient` return."""

    def __init__(self, problem: Any) -> None:
        complete = all(callable(getattr(problem, name, None)) for name in ("value", "gradient"))
        if not complete or not isinstance(getattr(problem, "cells", None), Cells):
            raise InputError(
                "A model must give a jumpset.Stationary, Transient or Parabolic, or an object with "
                f"`cells` (a jumpset.Cells), `value` and `gradient`, not {type(problem).__name__}."
            )
        self._problem = problem
        self.cells = problem.cells
        for name in _OPTIONAL:
            if hasattr(problem, name):
                setattr(self, name, getattr(problem, name))
        if isinstance(problem, HasFreeTimes):
            self.on_grid = self._on_grid

    def value(self, control: Floats) -> float:
        return float(self._call("value", control, ()))

    def gradient(self, control: Floats) -> Floats:
        return self._call("gradient", control, control.shape)

    def _on_grid(self, grid: Floats) -> "CheckedProblem":
        with user_code("The problem's `on_grid`"):
            problem = CheckedProblem(self._problem.on_grid(grid.copy()))
        axis = time_axis(problem.cells) if len(problem.cells) == len(grid) - 1 else None
        if axis is None or np.abs(axis[0] - grid).max() > 1e-8 * np.ptp(grid):
            raise InputError(
                "The problem's `on_grid(grid)` must give a problem that has one cell between each "
                "two points of `grid`."
            )
        return problem

    def _call(self, name: str, control: Floats, shape: tuple[int, ...]) -> Floats:
        # Copies both ways: the user may write into the argument, or reuse the answer's memory.
        with user_code(f"The problem's `{name}`"):
            answer = np.array(getattr(self._problem, name)(control.copy()), dtype=np.float64)
        if answer.shape != shape:
            raise InputError(f"The problem's `{name}` has shape {answer.shape} instead of {shape}.")
        if not np.isfinite(answer).all():
            raise SolveError(
                f"The problem's `{name}` is not finite. Look for a division by zero or a log."
            )
        return answer
