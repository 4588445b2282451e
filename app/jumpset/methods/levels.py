"""Coarser control meshes and state meshes, on which a method does its early work."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.coarsening import Coarsening, coarsen
from jumpset.errors import SolveError
from jumpset.methods.evaluation import CoarseProblem, gradient_of, value_of
from jumpset.methods.monitor import STOP_MESSAGES, Monitor
from jumpset.methods.outcome import Outcome
from jumpset.problem import HasCoarserState, Problem

_MOST_CELLS_AT_FIRST = 10_000
# The share of the reduction on the coarser state mesh that the real one must confirm.
_CONFIRMED = 0.5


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


def on_coarse_state(
    problem: Problem,
    coarsening: Coarsening | None,
    start: Floats,
    work: Callable[[Problem, Monitor], Outcome],
    tv_weight: float,
    monitor: Monitor,
) -> Outcome | None:
    """`work` from `start`, on a cheap problem that has the real one's value and gradient there.

    Controls lie on the cells of `coarsening`. The outcome's figures are those of the real problem.
    It is None if there is no cheap problem, or if the real one does not confirm its gains.
    """
    if not isinstance(problem, HasCoarserState):
        return None
    real = problem if coarsening is None else CoarseProblem(problem, coarsening)
    parents = np.arange(len(real.cells)) if coarsening is None else coarsening.parents
    if (cheap := problem.with_coarser_state(real.cells, parents)) is None:
        return None
    try:
        first = value_of(real, start)
        slope = gradient_of(real, start) - gradient_of(cheap, start)
        corrected = _Corrected(cheap, start, first - value_of(cheap, start), slope)
        outcome = monitor.stage("coarse state", lambda inner: work(corrected, inner))
        tracking = value_of(real, outcome.control)
    except SolveError:
        return None
    before = first + tv_weight * real.cells.total_variation(start) if tv_weight else first
    after = tracking + outcome.objective - outcome.tracking
    is_confirmed = before - after >= _CONFIRMED * (before - outcome.objective) and after <= before
    if is_confirmed or np.array_equal(outcome.control, start):
        return replace(outcome, objective=after, tracking=tracking)
    if outcome.status in STOP_MESSAGES:
        return replace(outcome, control=start, objective=before, tracking=first)
    monitor.note("The coarser state mesh was misleading, so this level is solved on the real one.")
    return None
