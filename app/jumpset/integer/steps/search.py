"""The search for good steps: an archive over lengths, improved by greedy runs of flips.

A run grows or shrinks a set from the archive, and every set on its way competes for its own
range of lengths. As in the dynamic program for a knapsack, good short steps so become parts of
good long ones. The random numbers are a fixed sequence and the effort is counted, not timed.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.integer.steps.archive import BEST, Archive, compete, empty_archive, settle
from jumpset.integer.steps.compiling import inner, kernel
from jumpset.integer.steps.flips import Flips, Mask
from jumpset.integer.steps.walk import (
    CHANGE,
    LENGTH,
    MEMBERS,
    WAITING,
    Walk,
    dismiss,
    empty_walk,
    load,
    offer,
    take,
    toggle,
    uniform,
)

# Trials take time in proportion to the flips in a step, so long steps get fewer: this many,
# divided by the root of that number.
_EFFORT = 45_000
_FEWEST_TRIALS, _MOST_TRIALS = 200, 3000
_TRIALS_PER_FLIP = 20
_ROUNDS = 20
# The shares of trials that begin at the best set and at the empty one, and of broad runs.
_FROM_BEST, _FROM_NOTHING, _BROAD = 0.3, 0.1, 0.3


class Compass(NamedTuple):
    """Where runs begin and how they lean.

    `openings` lists the flips, cheapest first. A run adds `pull` times a flip's distance from
    its origin to the flip's key, axis by axis. That makes it fill rows and planes, which a
    greedy choice alone would leave ragged. `tension` is the size of a typical coupling.
    """

    openings: Indices
    positions: Floats
    pull: Floats
    tension: float


class Search:
    """The sets found for one budget are where the search begins for the next."""

    def __init__(self, flips: Flips, centers: Floats) -> None:
        self.flips = flips
        self._compass = _compass(flips, centers[flips.cell])
        self._shortest_sets = np.sort(flips.lengths).cumsum()
        self._known: list[Indices] = []

    def best(self, budget: float, starts: list[Mask], goal: float, deadline: float) -> Mask:
        """The best set found within `budget`. It stops early on reaching the change `goal`.

        The first of the `starts` is within the budget.
        """
        walk = empty_walk(self.flips)
        archive = empty_archive(budget, self._shortest_sets, self.flips.noise)
        given = [np.flatnonzero(start).astype(np.uint32) for start in starts]
        for members in self._known:
            _improve(walk, archive, self._compass, members, 0, 0)
        for members in given:
            _improve(walk, archive, self._compass, members, 4, 0)
        trials = _EFFORT / math.sqrt(1 + budget / self.flips.lengths.mean())
        trials = max(_FEWEST_TRIALS, min(trials, _MOST_TRIALS, _TRIALS_PER_FLIP * len(self.flips)))
        for _ in range(_ROUNDS):
            if archive.changes[BEST] <= goal or time.monotonic() > deadline:
                break
            _improve(walk, archive, self._compass, given[0][:0], 0, int(trials / _ROUNDS))
        sets = [row[:size].copy() for row, size in zip(archive.sets, archive.sizes, strict=True)]
        self._known = [members for members in sets[: BEST // 2] if members.size]
        chosen = np.zeros(len(self.flips), bool)
        chosen[sets[BEST]] = True
        # The walk's running total of lengths has rounding errors of its own.
        return chosen if self.flips.lengths[chosen].sum() <= budget else starts[0]


def _compass(flips: Flips, positions: Floats) -> Compass:
    soft = np.flatnonzero(np.abs(flips.coupling) < flips.penalty)
    tension = spacing = 0.0
    if soft.size:
        sample = soft[:: 1 + len(soft) // 1000]
        tension = float(np.abs(flips.coupling[sample]).mean())
        spacing = np.linalg.norm(np.diff(positions[flips.pairs[sample]], axis=1), axis=2).mean()
    openings = np.argsort(flips.linear, kind="stable").astype(np.uint32)
    return Compass(openings, positions / (spacing or 1.0), np.zeros(positions.shape[1]), tension)


@kernel
def _improve(
    walk: Walk, archive: Archive, compass: Compass, given: Indices, tries: int, trials: int
) -> None:
    """Enter the set `given` and run from it `tries` times; then make `trials` from the archive.

    A trial runs away from an archived set, and from there to the other side of the budget.
    """
    budget, steps = archive.budget, np.int64(0)
    load(walk, given)
    compete(walk, archive, steps)
    settle(walk, archive, steps, steps)
    for attempt in range(tries):
        load(walk, given)
        _run(walk, archive, compass, 0.0 if walk.totals[LENGTH] > budget else budget, attempt < 2)
    for _ in range(trials):
        draw = uniform(walk)
        row = BEST if draw < _FROM_BEST else int(uniform(walk) * BEST) * (draw < 1 - _FROM_NOTHING)
        load(walk, archive.sets[row, : archive.sizes[row]])
        for turn in range(2):
            length, stride = walk.totals[LENGTH], budget * math.exp(-3 * uniform(walk))
            if turn > 0:
                until = budget + stride / 2 if length <= budget else budget - stride / 2
            elif archive.sizes[row] == 0:
                until = budget
            else:
                until = length + stride if uniform(walk) < 0.5 else length - stride
            _run(walk, archive, compass, until, uniform(walk) < _BROAD)


@inner
def _origin(walk: Walk, compass: Compass, sign: float) -> int:
    """A cheap flip, drawn from the set's rim or from the openings. -1 if none was found."""
    size = walk.counts[MEMBERS]
    on_rim = size > 0 and (sign < 0 or uniform(walk) < 0.5)
    reach = len(walk.place) ** uniform(walk)
    best, lowest = -1, walk.forbidden
    for _ in range(2 + int(30 * uniform(walk) ** 2)):
        if on_rim:
            node = walk.members[int(uniform(walk) * size)]
            degree = walk.first[node + 1] - walk.first[node]
            if sign > 0 and degree > 0:
                node = walk.head[np.int64(walk.first[node]) + int(uniform(walk) * degree)]
        else:
            node = compass.openings[int(uniform(walk) * reach)]
        if (walk.place[node] < 0) == (sign > 0) and sign * walk.marginal[node] < lowest:
            best, lowest = node, sign * walk.marginal[node]
            if not on_rim:
                break
    return best


@inner
def _run(walk: Walk, archive: Archive, compass: Compass, until: float, broad: bool) -> None:
    """Add or remove the cheapest flips until the length passes `until`.

    A broad run works on the whole rim of the set, and any other spreads from one flip. The walk
    ends at the set on the way that is best for its length.
    """
    begin = walk.totals[LENGTH]
    sign = 1.0 if until > begin else -1.0
    price = -archive.changes[BEST] / archive.budget * 2 * uniform(walk)
    leans = uniform(walk) < 0.7
    for axis in range(len(compass.pull)):
        pulls = leans and uniform(walk) < 0.6
        compass.pull[axis] = compass.tension * math.exp(-8 * uniform(walk)) * pulls
    origin = _origin(walk, compass, sign)

    def invite(node: int | np.uint32) -> None:
        key = sign * (walk.marginal[node] + price * walk.lengths[node])
        for axis in range(len(compass.pull)):
            away = compass.positions[node, axis] - compass.positions[max(origin, 0), axis]
            key += compass.pull[axis] * abs(away)
        offer(walk, node, key)

    for index in range(walk.counts[MEMBERS] if broad else 0):
        node = walk.members[index]
        if sign < 0:
            invite(node)
            continue
        for arc in range(walk.first[node], walk.first[node + 1]):
            if walk.place[walk.head[arc]] < 0:
                invite(walk.head[arc])
    steps = keep = misses = np.int64(0)
    lowest = np.inf
    while sign * (until - walk.totals[LENGTH]) > 0 and misses < 3:
        if walk.counts[WAITING] == 0:
            origin = origin if steps + misses == 0 else _origin(walk, compass, sign)
            misses += 1
            if origin < 0:
                continue
            invite(np.uint32(origin))
        node = take(walk)
        if (
            sign * walk.marginal[node] >= walk.forbidden
            or sign * walk.lengths[node] > archive.budget
        ):
            continue
        toggle(walk, node)
        walk.trail[steps] = node
        steps, misses = steps + 1, np.int64(0)
        compete(walk, archive, steps)
        score = walk.totals[CHANGE] + price * walk.totals[LENGTH]
        if score < lowest and 10 * abs(walk.totals[LENGTH] - begin) >= abs(until - begin):
            lowest, keep = score, steps
        for arc in range(walk.first[node], walk.first[node + 1]):
            if walk.coupling[arc] < 0 and (walk.place[walk.head[arc]] < 0) == (sign > 0):
                invite(walk.head[arc])
    dismiss(walk)
    settle(walk, archive, steps, keep)
