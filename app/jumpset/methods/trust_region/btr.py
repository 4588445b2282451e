"""BTR: trust-region steepest descent over the allowed values, without total variation."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Self

from pydantic import Field, model_validator

from jumpset.arrays import Floats
from jumpset.control.value_hull import hull_of
from jumpset.errors import InputError
from jumpset.integer.steps.knapsack import Knapsack
from jumpset.methods.evaluation import allowed_start
from jumpset.methods.method import ControlSettings, Method
from jumpset.methods.monitor import STOP_MESSAGES, Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.relaxation.quasi_newton import QuasiNewton
from jumpset.methods.relaxation.relax import (
    RelaxSettings,
    integer_outcome,
    proven_bound,
    relaxation,
    with_bound,
)
from jumpset.methods.trust_region.coarse_to_fine import LevelSettings, descend_by_levels
from jumpset.methods.trust_region.descent import Strategy
from jumpset.problem import Problem


class DescentSettings(LevelSettings):
    expansion: Annotated[float, Field(gt=0, le=1)] = 0.5

    @model_validator(mode="after")
    def _check_ratios(self) -> Self:
        if self.acceptance >= self.expansion:
            raise InputError(
                f"method.acceptance ({self.acceptance}) must be less than "
                f"method.expansion ({self.expansion})."
            )
        return self


class BtrSettings(DescentSettings):
    relax_first: bool = False


def binary_descent(
    problem: Problem,
    values: Floats,
    settings: DescentSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    strategy = Strategy(
        values,
        finder=lambda cells, cost, current, _: Knapsack(cells, cost, current, values),
        expansion=settings.expansion,
    )
    outcome = descend_by_levels(problem, strategy, settings, start, monitor)
    hull = hull_of(values)
    end = QuasiNewton(problem, hull).evaluate(hull.locate(outcome.control), outcome.tracking)
    outcome = replace(outcome, details=outcome.details | {"criticality": end.criticality})
    return with_bound(outcome, proven_bound(problem, end))


def descend_from(
    first: Outcome, problem: Problem, values: Floats, settings: DescentSettings, monitor: Monitor
) -> Outcome:
    """BTR from the outcome of another method, whose bound and details it keeps."""
    if first.status in STOP_MESSAGES:
        return first
    work = partial(binary_descent, problem, values, settings, first.control)
    outcome = monitor.stage("btr", work)
    details = first.details | outcome.details | {"start_objective": first.objective}
    return with_bound(replace(outcome, details=details), first.lower_bound, outcome.lower_bound)


def _solve(
    problem: Problem,
    control: ControlSettings,
    settings: BtrSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    values = control.allowed
    if not settings.relax_first:
        return binary_descent(problem, values, settings, start, monitor)
    hull = hull_of(values)
    relaxed = monitor.stage("relax", partial(relaxation, problem, hull, RelaxSettings(), start))
    nearest = allowed_start(hull.control(relaxed.control), problem.cells, values)
    return descend_from(
        integer_outcome(problem, nearest, relaxed), problem, values, settings, monitor
    )


BTR = Method(_solve, ControlSettings, BtrSettings)
