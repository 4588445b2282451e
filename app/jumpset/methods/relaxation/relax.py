"""The continuous relaxation, and the lower bound that it gives for convex problems."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from jumpset.arrays import Floats
from jumpset.control.budget import Budget
from jumpset.control.value_hull import Hull, hull_of
from jumpset.control.values import resting_control
from jumpset.errors import SolveError
from jumpset.methods.evaluation import ZERO_GRADIENT, value_of
from jumpset.methods.method import (
    DesignSettings,
    Method,
    MethodSettings,
)
from jumpset.methods.monitor import STOP_MESSAGES, Journal, Monitor, State
from jumpset.methods.outcome import Outcome, with_bound
from jumpset.methods.relaxation.coarse_start import CoarseStart
from jumpset.methods.relaxation.proximal_gradient import ProximalGradient
from jumpset.methods.relaxation.quasi_newton import Iterate, QuasiNewton
from jumpset.methods.relaxation.relaxed_set import RelaxedSet
from jumpset.problem import HasCoarserState, Problem, is_convex
from jumpset.settings import Count, NoneByName

_MESSAGES = STOP_MESSAGES | {
    "converged": "The relaxation converged: its criticality is within the gap.",
    "stalled": (
        "The relaxation found no descent before it reached method.gap. "
        "Test the gradient with `jumpset check`, or allow a larger gap."
    ),
    "zero_gradient": ZERO_GRADIENT,
    "iteration_limit": "The relaxation reached its iteration limit before method.gap.",
}
NO_BOUND = " The problem is not known to be convex, so there is no lower bound."
# An objective that tends to zero has no relative gap, so this share of its fall stands in for it.
_LEAST_SCALE = 1e-2
_BLENDS = (0.03, 0.1, 0.3, 0.6)
ITERATION_LIMIT = 2000

# Without a given gap: the first is sought for so many iterations, and then the second will do.
# Most problems reach the first quickly, and ill-posed ones would need thousands of solves.
_TIGHT_GAP, _PATIENCE, _LOOSE_GAP = 1e-6, 100, 2e-4
_AT_FIRST: State = {"iterations": 0, "patience": _PATIENCE}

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
        limits = settings.model_copy(update={"max_iterations": most})
        if is_plain:
            return _by_quasi_newton(problem, hull, limits, start, monitor, counters)
        region = RelaxedSet(problem.cells, hull, budget, tv_weight)
        return _by_proximal_gradients(problem, region, limits, start, monitor, counters)

    most, rough = settings.max_iterations, None
    is_constant = start is None or (start == start[0]).all()
    if is_constant and isinstance(problem, HasCoarserState) and monitor.restored() is None:
        if is_plain:
            first = resting_control(len(problem.cells), hull.values) if start is None else start
        else:
            region = RelaxedSet(problem.cells, hull, budget, tv_weight)
            first = hull.control(_first_point(region, start))
        rough = CoarseStart(problem, hull, tv_weight, relax, _PATIENCE, most // 2).find(
            first, monitor
        )
    if rough is None:
        return relax(problem, start, most, monitor)
    done = rough.iterations
    counters = {"iterations": done, "first_value": rough.details["first_value"]}
    # What a coarser level could not reach with patience, this one will not either.
    counters["patience"] = 0 if rough.details["slow"] else done + _PATIENCE
    if rough.status not in STOP_MESSAGES:
        return relax(problem, rough.control, most, monitor, **counters)
    # Nothing of this is kept, so a resumed run goes on with the coarser level.
    outcome = relax(problem, rough.control, done, Monitor(Journal(monitor.team)), **counters)
    return replace(outcome, status=rough.status, message=_MESSAGES[rough.status])


def _first_point(region: RelaxedSet, start: Floats | None) -> Floats:
    return region.centre() if start is None else region.project(region.hull.locate(start))


def _by_proximal_gradients(
    problem: Problem,
    region: RelaxedSet,
    settings: RelaxSettings,
    start: Floats | None,
    monitor: Monitor,
    begun: State,
) -> Outcome:
    stored, convex = monitor.restored(), is_convex(problem)
    solver = ProximalGradient(problem, region, stored or _first_point(region, start))
    counters: State = _AT_FIRST | {"first_value": solver.at.objective, "bound": -math.inf}
    iterations, patience, first_value, bound = (
        (counters | (stored or begun))[key]
        for key in ("iterations", "patience", "first_value", "bound")
    )
    status: str | None = None
    while True:
        if not solver.step():
            status = "stalled"
        elif (iterations := iterations + 1) >= settings.max_iterations:
            status = "iteration_limit"
        status, value = status or monitor.stop_reason(), solver.at.objective
        figures: dict[str, float | None] = {}
        # A bound costs minimum cuts, so it is renewed ever more rarely.
        if status or iterations % min(5 + iterations // 50 * 5, 50) == 0:
            tangent = solver.tangent_bound()
            best = max(bound, tangent, solver.mean_plane_bound()) if convex else tangent
            patient = iterations < patience and status != "stalled"
            if _is_within_gap(settings, value - best, value, first_value, patient):
                status = "converged"
                if iterations == 0 and not convex and not solver.slope().any():
                    status = "zero_gradient"
            if status:
                break
            bound, telling = best, convex and value - best < abs(value)
            figures = {"criticality": value - best, "lower_bound": best if telling else None}
        counters = {"iterations": iterations, "first_value": first_value, "bound": bound}
        monitor.advance(solver.state() | counters | {"patience": patience}, value, **figures)
    outcome = Outcome(
        control=solver.at.point,
        status=status,
        message=_MESSAGES[status],
        objective=value,
        tracking=solver.at.tracking,
        iterations=iterations,
        details={"criticality": value - best},
    )
    return with_bound(outcome, best if convex else None, scale=abs(first_value))


def _is_within_gap(
    settings: RelaxSettings, criticality: float, value: float, first_value: float, patient: bool
) -> bool:
    gap = (_TIGHT_GAP if patient else _LOOSE_GAP) if settings.gap is None else settings.gap
    return criticality <= gap * max(abs(value), _LEAST_SCALE * (first_value - value))


def _by_quasi_newton(
    problem: Problem,
    hull: Hull,
    settings: RelaxSettings,
    start: Floats | None,
    monitor: Monitor,
    begun: State,
) -> Outcome:
    """The criticality of the iterates falls slowly and erratically. That of a running blend of them
    falls about twice as fast, and the blend of their slopes predicts it without a solve.
    """
    solver = QuasiNewton(problem, hull)
    status: str | None = None
    # An earlier bound that a later objective falls below shows that the problem is not convex.
    bound: float | None
    if (stored := monitor.restored()) is None:
        control = resting_control(len(problem.cells), hull.values) if start is None else start
        current = solver.evaluate(hull.locate(control))
        blend, bound = (current.point, current.slope), None
    else:
        current = Iterate(*(stored[key] for key in ("point", "value", "slope", "criticality")))
        blend, bound = tuple(stored["blend"]), stored.get("bound")
        solver.moves, solver.changes = list(stored["moves"]), list(stored["changes"])
    counters: State = _AT_FIRST | {"first_value": current.value} | (stored or begun)
    iterations, patience, first_value = (
        counters[key] for key in ("iterations", "patience", "first_value")
    )

    def is_converged(criticality: float, value: float) -> bool:
        patient = iterations < patience and status != "stalled"
        return _is_within_gap(settings, criticality, value, first_value, patient)

    while not is_converged(current.criticality, current.value):
        if status or iterations >= settings.max_iterations:
            status = status or "iteration_limit"
            break
        if (found := solver.step(current)) is None:
            status = "stalled"
            continue
        current, iterations = found, iterations + 1
        blend = _least_critical_blend(hull, blend, current)
        if is_converged(hull.criticality(*blend), current.value):
            with suppress(SolveError):
                checked = solver.evaluate(hull.project(blend[0]))
                excess = max(checked.criticality, checked.value - current.value)
                current = checked if is_converged(excess, checked.value) else current
            blend = current.point, current.slope
        if (latest := proven_bound(problem, current)) is not None:
            bound = latest if bound is None else max(bound, latest)
        counters = vars(current) | {"first_value": first_value, "iterations": iterations}
        counters |= {"bound": bound, "patience": patience}
        # The first bounds lie so far below that they would flatten the plot of the history.
        telling = current.criticality < abs(current.value)
        status = monitor.advance(
            partial(_stacked, counters, blend=blend, moves=solver.moves, changes=solver.changes),
            current.value,
            criticality=current.criticality,
            lower_bound=latest if telling else None,
        )
    else:
        blind = iterations == 0 and not current.slope.any() and not is_convex(problem)
        status = "zero_gradient" if blind else "converged"
    outcome = Outcome(
        control=current.point,
        status=status,
        message=_MESSAGES[status],
        objective=current.value,
        tracking=current.value,
        iterations=iterations,
        details={"criticality": current.criticality},
    )
    return with_bound(outcome, proven_bound(problem, current), bound, scale=abs(first_value))


def proven_bound(problem: Problem, iterate: Iterate) -> float | None:
    """A convex objective lies above its linear model, whose minimum over the hull is this."""
    return iterate.value - iterate.criticality if is_convex(problem) else None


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


def _least_critical_blend(
    hull: Hull, blend: tuple[Floats, Floats], current: Iterate
) -> tuple[Floats, Floats]:
    point, slope = blend
    move, change = current.point - point, current.slope - slope
    mixed = [(point + share * move, slope + share * change) for share in _BLENDS]
    options = [(current.point, current.slope), blend, *mixed]
    return min(options, key=lambda option: hull.criticality(*option))


def _stacked(state: State, **sequences: list[Floats] | tuple[Floats, ...]) -> State:
    return state | {name: np.array(arrays) for name, arrays in sequences.items()}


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
