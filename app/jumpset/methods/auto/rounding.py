"""From shares of the values to one value in each cell: by a threshold, or by a growing penalty."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.budget import mean_of
from jumpset.control.cells import Cells
from jumpset.errors import InputError
from jumpset.methods.evaluation import gradient_of, value_of
from jumpset.methods.monitor import STOP_MESSAGES, Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.relaxation.relax import RelaxSettings, relaxation
from jumpset.methods.relaxation.relaxed_set import RelaxedSet
from jumpset.problem import Problem

_PENALTY_STEPS, _PENALTY_ITERATIONS = 16, 12
# The penalty stops growing when this share of the mixing is left.
_LITTLE_MIXING = 0.02


def thresholded(region: RelaxedSet, shares: Floats, threshold: float = 0.5) -> Floats:
    """Each cell's leading value, where a greater one needs the share `threshold` to lead.

    The closest calls are then changed until the budget holds, and is used as fully as by `shares`.
    """
    cells, values, budget = region.cells, region.hull.values, region.budget
    points = values.reshape(len(values), -1)
    ranks = np.argsort(np.argsort(values if values.ndim == 1 else np.square(points).sum(axis=1)))
    scores = shares.round(7) * ((1 - threshold) / threshold) ** ranks.clip(max=500)
    control = values[scores.argmax(axis=1)]
    if budget is None:
        return control
    costs = -cells.volumes[:, None] * scores / scores.sum(axis=1, keepdims=True)
    grain = cells.volumes.max() / cells.volumes.sum() * np.ptp(points, axis=0)
    wanted = mean_of(cells, shares @ values).clip(budget.lower, budget.upper)
    near = 0.02 * np.ptp(points, axis=0)
    lower = np.where(budget.upper - wanted < near, budget.upper - grain, -np.inf)
    upper = np.where(wanted - budget.lower < near, budget.lower + grain, np.inf)
    used = replace(
        budget, lower=np.maximum(budget.lower, lower), upper=np.minimum(budget.upper, upper)
    )
    if (used.lower <= used.upper).all():
        with suppress(InputError):
            return used.repaired(cells, control, values, costs)
    return budget.repaired(cells, control, values, costs)


def nearest_outcome(
    problem: Problem, region: RelaxedSet, shares: Floats, stop: str | None, iterations: int
) -> Outcome:
    control = thresholded(region, shares)
    return scored(problem, region.tv_weight, control, stop or "rounded", iterations)


def scored(
    problem: Problem, tv_weight: float, control: Floats, status: str, iterations: int = 0
) -> Outcome:
    tracking = value_of(problem, control)
    objective = tracking + tv_weight * problem.cells.total_variation(control)
    return Outcome(control, status, "", objective, tracking, iterations)


def by_growing_penalty(
    problem: Problem, region: RelaxedSet, relaxed: Outcome, true: RelaxedSet, monitor: Monitor
) -> Outcome:
    """Follow the relaxation as a concave penalty on mixtures doubles.

    The outcome has the objective of `true`, whose weight may differ from that of `region`.
    """
    hull, point, iterations = region.hull, relaxed.control, 0
    stop = relaxed.status if relaxed.status in STOP_MESSAGES else None
    penalized = _Penalized(problem, hull.values, 0.0)
    first = penalized.mixing(hull.control(point))
    loss = nearest_outcome(problem, region, hull.coefficients(point), None, 0).objective
    loss -= relaxed.objective
    weight = 0.1 * min(loss, abs(relaxed.objective) or loss) / (first or 1.0)
    for step in range(_PENALTY_STEPS if weight > 0 else 0):
        if stop or penalized.mixing(hull.control(point)) <= _LITTLE_MIXING * first:
            break
        work = partial(
            relaxation,
            replace(penalized, weight=weight * 2**step),
            hull,
            RelaxSettings(gap=1e-4, max_iterations=_PENALTY_ITERATIONS),
            hull.control(point),
            budget=region.budget,
            tv_weight=region.tv_weight,
        )
        outcome = monitor.stage(str(step + 1), work)
        point, iterations = outcome.control, iterations + outcome.iterations
        stop = outcome.status if outcome.status in STOP_MESSAGES else None
    return nearest_outcome(problem, true, hull.coefficients(point), stop, iterations)


@dataclass(frozen=True)
class _Penalized:
    """The problem plus `weight` times a penalty that is concave between the allowed values."""

    problem: Problem
    values: Floats
    weight: float

    @property
    def cells(self) -> Cells:
        return self.problem.cells

    def mixing(self, control: Floats) -> float:
        return float(self.cells.volumes @ self._penalty(control)[0])

    def value(self, control: Floats) -> float:
        return self.problem.value(control) + self.weight * self.mixing(control)

    def gradient(self, control: Floats) -> Floats:
        slopes = (self.cells.volumes * self._penalty(control)[1].T).T
        return gradient_of(self.problem, control) + self.weight * slopes

    def _penalty(self, control: Floats) -> tuple[Floats, Floats]:
        """The product of the distances to the two values next to a number, or nearest a vector."""
        if control.ndim == 1:
            ascending = np.sort(self.values)
            above = np.searchsorted(ascending, control).clip(1, len(ascending) - 1)
            low, high = ascending[above - 1], ascending[above]
            # At a value inside the range the penalty rises both ways.
            kink = (control == high) & (above < len(ascending) - 1)
            return (control - low) * (high - control), (low + high - 2 * control) * ~kink
        offsets = control[:, None] - self.values
        distances, rows = np.linalg.norm(offsets, axis=2), np.arange(len(control))[:, None]
        two = np.argsort(distances, axis=1, kind="stable")[:, :2]
        distances, offsets = distances[rows, two], offsets[rows, two]
        ratios = distances[:, ::-1] / np.maximum(distances, 1e-300) * (distances > 1e-12)
        return distances.prod(axis=1), (offsets * ratios[..., None]).sum(axis=1)
