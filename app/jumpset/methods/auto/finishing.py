"""The discrete methods, as the last part of a route."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jumpset.arrays import Floats, Indices
from jumpset.control.cells import Cells
from jumpset.control.values import nearest_value
from jumpset.errors import SolveError
from jumpset.methods.auto.mixing import Mixing
from jumpset.methods.auto.rounding import scored
from jumpset.methods.evaluation import gradient_of
from jumpset.methods.method import DesignSettings
from jumpset.methods.monitor import STOP_MESSAGES, Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.trust_region.btr import DescentSettings, binary_descent
from jumpset.methods.trust_region.descent import descend
from jumpset.methods.trust_region.slip import SlipSettings, slip_strategy
from jumpset.problem import Problem

# Accepted steps after which it shows whether a route can win.
_TRIAL_STEPS = 20
_TRACE = 1e-4
_SPECK_CELLS, _MOST_SPECKS = 10, 32
# In a design of high contrast the gradient holds for a few cells only, and overrates what a void
# cell would gain by up to the contrast.
_EXCHANGED_SHARE, _FEWEST_EXCHANGED, _ANY_DECREASE = 0.002, 32, 1e-15


@dataclass(frozen=True)
class Finishing:
    problem: Problem
    control: DesignSettings
    #: Set if the problem is a design.
    design: Mixing | None = None

    def descend(self, start: Floats, monitor: Monitor) -> Outcome:
        return self._run(start, monitor, thorough=False, max_iterations=_TRIAL_STEPS)

    def complete(self, start: Floats, monitor: Monitor) -> Outcome:
        return self._run(start, monitor, thorough=True)

    def after(self, first: Outcome, monitor: Monitor) -> Outcome:
        if first.status in STOP_MESSAGES:
            return first
        outcome = monitor.stage("descent", partial(self.descend, first.control))
        return replace(outcome, iterations=first.iterations + outcome.iterations)

    def detour(self, factor: float, start: Floats, monitor: Monitor) -> Outcome:
        """Descend with another weight of the total variation, and from there with the true one."""
        weight = self.control.tv_weight
        other = replace(
            self, control=self.control.model_copy(update={"tv_weight": factor * weight})
        )
        first = monitor.stage("detour", partial(other.descend, start))
        if first.status in STOP_MESSAGES:
            variation = self.problem.cells.total_variation(first.control)
            return replace(first, objective=first.tracking + weight * variation)
        return monitor.stage("descent", partial(self.complete, first.control))

    def without_specks(self, start: Floats, monitor: Monitor) -> Outcome:
        """Try to drop each stray bit of a design, such as an exchange leaves among its gains."""
        assert self.design is not None
        cells, values, budget = self.problem.cells, self.control.allowed, self.control.budget
        void = self.design.order[0]
        score = partial(scored, self.problem, self.control.tv_weight, status="completed")
        best = score(start)
        for speck in _specks(cells, nearest_value(start, values) != void):
            if stop := monitor.stop_reason():
                return replace(best, status=stop)
            control = best.control.copy()
            control[speck] = values[void]
            if budget is None or budget.admits(cells, control):
                with suppress(SolveError):
                    best = min(best, score(control), key=lambda outcome: outcome.objective)
        return best

    def _run(self, start: Floats, monitor: Monitor, thorough: bool, **limits: Any) -> Outcome:
        """SLIP, or BTR where there is no total variation."""
        problem, control = self.problem, self.control
        if self.design is not None:
            radius = max(_EXCHANGED_SHARE, _FEWEST_EXCHANGED / len(problem.cells))
            limits |= {"radius": radius, "acceptance": _ANY_DECREASE}
            problem = _SeeingVoid(problem, control.allowed, self.design)
        if control.tv_weight == 0:
            descent = DescentSettings(levels=1, **limits)
            return binary_descent(problem, control.allowed, descent, start, monitor, control.budget)
        settings = SlipSettings(**limits)
        strategy = replace(slip_strategy(control, settings), thorough=thorough)
        return descend(problem, strategy, settings, start, monitor, given=False)


def _specks(cells: Cells, solid: np.ndarray) -> list[Indices]:
    """The groups of a few solid cells that share no facet with any others."""
    edges = cells.touching.edges
    edges = edges[solid[edges].all(axis=1)]
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(cells),) * 2)
    groups = connected_components(graph, directed=False)[1]
    numbers, sizes = np.unique(groups[solid], return_counts=True)
    small = numbers[sizes <= _SPECK_CELLS][:_MOST_SPECKS]
    return [np.flatnonzero(groups == number) for number in small]


@dataclass(frozen=True)
class _SeeingVoid:
    """A design whose gradient also sees the void cells, in which that of w³ is zero."""

    problem: Problem
    values: Floats
    mixing: Mixing

    @property
    def cells(self) -> Cells:
        return self.problem.cells

    def value(self, control: Floats) -> float:
        return self.problem.value(control)

    def gradient(self, control: Floats) -> Floats:
        gradient, order = gradient_of(self.problem, control), self.mixing.order
        void = nearest_value(control, self.values) == order[0]
        if gradient[void].any() or not void.any():
            return gradient
        seen, slope = (part.item() for part in self.mixing.seen(np.full((1, 1), _TRACE), 1.0))
        traced = control.copy()
        traced[void] += seen * (self.values[order[1:]].mean(axis=0) - self.values[order[0]])
        gradient[void] = slope * gradient_of(self.problem, traced)[void]
        return gradient
