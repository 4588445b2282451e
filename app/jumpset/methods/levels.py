"""Coarser control meshes and state meshes, on which a method does its early work."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.coarsening import Coarsening, coarsen
from jumpset.errors import SolveError
from jumpset.methods.evaluation import CoarseProblem, gradient_of, value_of
from jumpset.methods.monitor import STOP_MESSAGES
from jumpset.methods.outcome import Outcome
from jumpset.problem import HasCoarserState, Problem, is_convex

_MOST_CELLS_AT_FIRST = 10_000
# The share of the reduction on the coarser state mesh that the real one must confirm.
_CONFIRMED = 0.5
# Errors of that reduction, as shares of the objective. The first needs no mending. Beyond the
# second, the coarser mesh may have led a problem that is not convex into a worse local minimum.
_AGREEMENT, _SAME_VALLEY = 1e-3, 1e-2


def coarsenings_of(cells: Cells, levels: int | str) -> list[Coarsening]:
    """Ever coarser mergers of `cells`. They end early when too few cells can be merged."""
    factor = 4 if cells.centers.shape[1] == 1 else 2
    found: list[Coarsening] = []
    coarsest = cells
    while len(coarsest) > _MOST_CELLS_AT_FIRST if levels == "auto" else len(found) + 1 != levels:
        if cells.shape is not None or not found:
            merged = coarsen(cells, factor ** (len(found) + 1))
        else:
            further = coarsen(coarsest, factor)
            merged = Coarsening(cells, further.cells, further.parents[found[-1].parents])
        if len(merged.cells) > 0.75 * len(coarsest):
            break
        found.append(merged)
        coarsest = merged.cells
    return found


@dataclass(frozen=True)
class _Corrected:
    """`cheap`, plus an affine function."""

    cheap: Problem
    origin: Floats
    offset: float
    slope: Floats

    @property
    def cells(self) -> Cells:
        return self.cheap.cells

    def value(self, control: Floats) -> float:
        shift = self.offset + float(np.vdot(self.slope, control - self.origin))
        return self.cheap.value(control) + shift

    def gradient(self, control: Floats) -> Floats:
        return self.cheap.gradient(control) + self.slope


@dataclass(frozen=True)
class CoarseState:
    """A `cheap` approximation of the `real` problem, on the same cells."""

    real: Problem
    cheap: Problem
    tv_weight: float
    is_convex: bool

    @classmethod
    def of(cls, problem: Problem, coarsening: Coarsening | None, tv_weight: float) -> Self | None:
        """For controls on the cells of `coarsening`, if the problem has such an approximation."""
        if not isinstance(problem, HasCoarserState):
            return None
        real = problem if coarsening is None else CoarseProblem(problem, coarsening)
        parents = np.arange(len(real.cells)) if coarsening is None else coarsening.parents
        cheap = problem.with_coarser_state(real.cells, parents)
        return None if cheap is None else cls(real, cheap, tv_weight, is_convex(problem))

    def attempt(
        self, start: Floats, work: Callable[[Problem], Outcome]
    ) -> tuple[Outcome | None, bool]:
        """`work` from `start` on the cheap problem, with the figures of the real one.

        The outcome is None if the real problem does not confirm its gain. The flag says whether
        another attempt from there would add little: both agree well, or the problem is convex,
        so that the next level loses nothing by mending the rest.
        """
        real, model = self.real, self.cheap
        try:
            first, estimate = value_of(real, start), value_of(model, start)
            # A constant start is too far from the answer for its errors to tell those there.
            if (start != start[0]).any():
                slope = gradient_of(real, start) - gradient_of(model, start)
                model, estimate = _Corrected(model, start, first - estimate, slope), first
            outcome = work(model)
            tracking = value_of(real, outcome.control)
        except SolveError:
            return None, False
        penalty = self.tv_weight * real.cells.total_variation(start) if self.tv_weight else 0.0
        before, after = first + penalty, tracking + outcome.objective - outcome.tracking
        hoped, gain = estimate + penalty - outcome.objective, before - after
        if np.array_equal(outcome.control, start):
            return replace(outcome, objective=after, tracking=tracking), model is not self.cheap
        error = abs(gain - hoped)
        is_close = self.is_convex or error <= _SAME_VALLEY * abs(after)
        if gain >= max(0.0, _CONFIRMED * hoped) and is_close:
            agrees = self.is_convex or error <= _AGREEMENT * abs(after)
            return replace(outcome, objective=after, tracking=tracking), agrees
        if outcome.status in STOP_MESSAGES:
            return replace(outcome, control=start, objective=before, tracking=first), False
        return None, False
