"""The continuous relaxation, and the lower bound that it gives for convex problems."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from jumpset.arrays import Floats
from jumpset.control.budget import Budget
from jumpset.control.value_hull import Hull, hull_of
from jumpset.control.values import resting_control
from jumpset.methods.evaluation import value_of
from jumpset.methods.method import (
    DesignSettings,
    Method,
    MethodSettings,
)
from jumpset.methods.monitor import STOP_MESSAGES, Journal, Monitor
from jumpset.methods.outcome import Outcome, with_bound
from jumpset.methods.relaxation.coarse_start import CoarseStart
from jumpset.methods.relaxation.loops import (
    MESSAGES,
    PATIENCE,
    Limits,
    by_proximal_gradients,
    by_quasi_newton,
    first_point,
)
from jumpset.methods.relaxation.relaxed_set import RelaxedSet
from jumpset.problem import HasCoarserState, Problem, is_convex
from jumpset.settings import Count, NoneByName

NO_BOUND = " The problem is not known to be convex, so there is no lower bound."
ITERATION_LIMIT = 2000

Gap = Annotated[Annotated[float, Field(ge=0)] | None, NoneByName]


class RelaxSettings(MethodSettings):
    gap: Gap = None
    max_iterations: Count = ITERATION_LIMIT


def relaxation(
    problem: Problem,
    hull: Hull,
    settings: RelaxSettings,
    start: Floats | None,
    monitor: Monitor,
    budget: Budget | None = None,
    tv_weight: float = 0.0,
) -> Outcome:
    """Minimize over the hull. The outcome's `control` is in the hull's coordinates."""
    is_plain = budget is None and tv_weight == 0

    def relax(
        problem: Problem, start: Floats | None, most: int, monitor: Monitor, **counters: Any
    ) -> Outcome:
        limits = Limits(settings.gap, most)
        if is_plain:
            return by_quasi_newton(problem, hull, limits, start, monitor, counters)
        region = RelaxedSet(problem.cells, hull, budget, tv_weight)
        return by_proximal_gradients(problem, region, limits, start, monitor, counters)

    most, rough = settings.max_iterations, None
    is_constant = start is None or (start == start[0]).all()
    if is_constant and isinstance(problem, HasCoarserState) and monitor.restored() is None:
        if is_plain:
            first = resting_control(len(problem.cells), hull.values) if start is None else start
        else:
            region = RelaxedSet(problem.cells, hull, budget, tv_weight)
            first = hull.control(first_point(region, start))
        rough = CoarseStart(problem, hull, tv_weight, relax, PATIENCE, most // 2).find(
            first, monitor
        )
    if rough is None:
        return relax(problem, start, most, monitor)
    done = rough.iterations
    counters = {"iterations": done, "first_value": rough.details["first_value"]}
    # What a coarser level could not reach with patience, this one will not either.
    counters["patience"] = 0 if rough.details["slow"] else done + PATIENCE
    if rough.status not in STOP_MESSAGES:
        return relax(problem, rough.control, most, monitor, **counters)
    # Nothing of this is kept, so a resumed run goes on with the coarser level.
    outcome = relax(problem, rough.control, done, Monitor(Journal(monitor.team)), **counters)
    return replace(outcome, status=rough.status, message=MESSAGES[rough.status])


def integer_outcome(problem: Problem, control: Floats, relaxed: Outcome) -> Outcome:
    """The outcome of rounding a relaxation to `control`."""
    value = value_of(problem, control)
    details = {
        "relaxed_objective": relaxed.objective,
        "relaxed_criticality": relaxed.details["criticality"],
        "relaxed_iterations": relaxed.iterations,
        "relaxed_status": relaxed.status,
    }
    details |= {key: relaxed.details[key] for key in relaxed.details.keys() & {"withdrawn_bound"}}
    outcome = replace(relaxed, control=control, objective=value, tracking=value, details=details)
    return with_bound(outcome, relaxed.lower_bound)


def _solve(
    problem: Problem,
    control: DesignSettings,
    settings: RelaxSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    hull = hull_of(control.allowed)
    outcome = relaxation(problem, hull, settings, start, monitor, control.budget, control.tv_weight)
    message = f"{outcome.message} The control may lie between the allowed values."
    if not is_convex(problem):
        message += NO_BOUND
    return replace(outcome, control=hull.control(outcome.control), message=message)


RELAX = Method(_solve, DesignSettings, RelaxSettings)
