"""The discrete methods, as the last part of a route."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.values import nearest_value
from jumpset.methods.auto.mixing import Mixing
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
