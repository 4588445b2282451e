"""The native step on any graph: a bound from minimum cuts, and a search for the step."""

from dataclasses import dataclass, replace

import numpy as np

from jumpset.integer.steps.cut import worthwhile
from jumpset.integer.steps.flips import Mask, independent_flips, linked_flips
from jumpset.integer.steps.labelling import SLACK, Answer, Labelling, common_unit, whole_units
from jumpset.integer.steps.lagrangian import Lagrangian
from jumpset.integer.steps.search import Search


@dataclass(frozen=True)
class Attempt:
    """The flips chosen within `budget`, and a bound that no such set's change lies below.

    `price` is what the Lagrangian charges for a unit of the radius.
    """

    chosen: Mask
    budget: float
    lower_bound: float
    optimal: bool
    price: float = 0.0


class NativeSolver:
    def __init__(self, problem: Labelling, deadline: float) -> None:
        self.problem = problem
        flips = independent_flips(problem)
        flips = linked_flips(problem, flips, worthwhile(flips, deadline))
        # Whole lengths add up without rounding, and the budget can be rounded down.
        self._unit = common_unit(flips.lengths)
        if self._unit is not None:
            flips = replace(flips, lengths=np.round(flips.lengths / self._unit))
        self.flips = flips
        self._lagrangian = Lagrangian(flips)
        self._search = Search(flips, problem.centers)

    def answer(self, attempt: Attempt) -> Answer:
        labels = self.flips.labels(self.problem.current, attempt.chosen)
        return Answer(labels, None if attempt.optimal else attempt.lower_bound)

    def attempt(self, radius: float, deadline: float) -> Attempt:
        flips = self.flips
        budget = radius * (1 + SLACK) if self._unit is None else whole_units(radius, self._unit)
        budget = float(budget)
        if budget < 2 * flips.lengths.min(initial=np.inf):
            return self._single_flip(budget)
        price, bound = self._lagrangian.maximize(budget, deadline)
        known = self._lagrangian.candidates
        short = min((one for one in known if one.length <= budget), key=lambda one: one.change)
        goal = bound + 10 * flips.noise
        if short.change <= goal:
            return Attempt(short.chosen, budget, bound, True)
        long = sorted((one for one in known[2:] if one.length > budget), key=lambda one: one.length)
        starts = [one.chosen for one in (short, *long[:1])]
        chosen = self._search.best(budget, starts, goal, deadline)
        optimal = flips.change(chosen) <= goal
        return Attempt(chosen, budget, bound, optimal, price / (self._unit or 1.0))

    def _single_flip(self, budget: float) -> Attempt:
        changes = np.where(self.flips.lengths <= budget, self.flips.linear, np.inf)
        chosen = np.zeros(len(changes), bool)
        if (changes < -self.flips.noise).any():
            chosen[np.argmin(changes)] = True
        return Attempt(chosen, budget, self.flips.change(chosen), True)
