"""The multibang penalty of a finite set of values, its conjugate and its regularized map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jumpset.arrays import Floats, Indices, finite_array
from jumpset.control.multibang.envelope import Envelope
from jumpset.control.values import allowed_values
from jumpset.errors import InputError, suggestion

_COSTS: dict[str, Callable[[Floats], Floats]] = {
    "quadratic": lambda points: 0.5 * np.square(points).sum(axis=1),
    "norm": lambda points: np.linalg.norm(points, axis=1),
}


def value_costs(values: Floats, cost: Any, name: str = "cost") -> Floats:
    """The cost of each value, from the name of a cost or from a number for each."""
    if not isinstance(cost, str):
        costs = finite_array(name, cost)
        if costs.shape != (len(values),):
            raise InputError(f"{name} must list one number for each of the {len(values)} values.")
        return costs
    if (formula := _COSTS.get(cost.strip().lower())) is None:
        raise InputError(f"{name}: there is no cost '{cost}'. {suggestion(cost, _COSTS)}")
    return formula(values.reshape(len(values), -1))


class MultibangPenalty:
    """The largest convex function g with g(v) ≤ weight · cost(v) at each of the values.

    `cost` is "quadratic" (½|v|²), "norm" (|v|) or a number for each value. Arguments and results
    have a row for each point, and are flat for scalar values.
    """

    def __init__(self, values: Any, cost: Any = "quadratic", weight: float = 1.0) -> None:
        if not 0 <= weight < np.inf:
            raise InputError(f"weight must be finite and not negative, not {weight}.")
        allowed = allowed_values(values)
        self._shape = allowed.shape[1:]
        self._envelope = Envelope(allowed, weight * value_costs(allowed, cost))

    def value(self, points: Floats) -> Floats:
        """g at each point: infinite outside the convex hull of the values."""
        return self._envelope.value(self._rows(points))

    def conjugate(self, points: Floats) -> Floats:
        """g*(q), the largest q·v − weight · cost(v) among the values."""
        return self._envelope.conjugate(self._rows(points))

    def regularized_map(self, points: Floats, gamma: float) -> Floats:
        """h_γ(q), the minimizer of g(u) + γ/2 |u|² − q·u."""
        rows = self._rows(points)
        return self._envelope.map_on(self._faces(rows, gamma), rows, gamma).reshape(
            -1, *self._shape
        )

    def newton_derivative(self, points: Floats, gamma: float) -> Floats:
        """A Newton derivative of h_γ: a matrix for each point, or a number for scalar values."""
        projectors = self._envelope.faces.projectors[self._faces(self._rows(points), gamma)]
        return projectors.reshape(-1, *self._shape, *self._shape) / gamma

    def _faces(self, rows: Floats, gamma: float) -> Indices:
        if not 0 < gamma < np.inf:
            raise InputError(f"gamma must be positive and finite, not {gamma}.")
        return self._envelope.locate(rows, gamma)

    def _rows(self, points: Floats) -> Floats:
        array = finite_array("points", points)
        if array.ndim == 0 or array.shape[1:] != self._shape:
            raise InputError(
                f"points has shape {array.shape}; it must have a row for each point, "
                f"of the values' shape {self._shape}."
            )
        return array.reshape(len(array), self._envelope.points.shape[1])
