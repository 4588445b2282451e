"""The search for good steps: an archive over lengths, improved by greedy runs of flips.

The archive holds the best set of flips known for each range of lengths, some beyond the radius.
A run grows or shrinks one of them, and every set on its way competes for its own range. As in a
dynamic program for a knapsack, good short steps so become parts of good long ones.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.integer.steps.compiling import kernel
from jumpset.integer.steps.flips import Flips, Mask
from jumpset.integer.steps.walk import (
    CHANGE,
    LENGTH,
    MEMBERS,
    WAITING,
    Walk,
    dismiss,
    empty_walk,
    offer,
    take,
    toggle,
    uniform,
)

P = np.array([48, 1.5, 1000, 4, 0.3, 0.2, 7.0, 0.5, 0.3, 0.5, 3.0, 1.0, 0, 0.1, 0.5, 0])
_ROUNDS = 10


class Archive(NamedTuple):
    """Row r holds `sizes[r]` flips whose length is at most r / `ranges` of the budget.

    The last row holds the best set within the budget.
    """

    sets: Indices
    sizes: Indices
    scores: Floats
    found_at: Indices
    ranges: int
    budget: float
    price: float
    noise: float


class Compass(NamedTuple):
    """Where runs begin, and how they lean: a flip's key grows by `pull` with its distance."""

    openings: Indices
    pull: Floats
    tension: float
    P: Floats


class Search:
    """The sets found for one radius are where the search begins for the next."""

    def __init__(self, flips: Flips, centers: Floats) -> None:
        self.flips = flips
        positions = centers[flips.cell]
        soft = np.abs(flips.coupling) < flips.penalty
        tension, spacing = 0.0, 0.0
        if soft.any():
            sample = flips.pairs[soft][:: 1 + len(soft) // 1000]
            tension = float(np.abs(flips.coupling[soft]).mean())
            spacing = np.linalg.norm(np.diff(positions[sample], axis=1), axis=2).mean()
        self._walk = empty_walk(flips, positions / (spacing or 1.0))
        openings = np.argsort(flips.linear, kind="stable").astype(np.uint32)
        self._compass = Compass(openings, np.zeros(positions.shape[1]), tension, P)
        self._shortest_first = np.sort(flips.lengths).cumsum()
        self._known: list[Indices] = []

    def best(self, budget: float, starts: list[Mask], goal: float, deadline: float) -> Mask:
        """The best set found within `budget`. It stops early on reaching the change `goal`."""
        walk, compass = self._walk, self._compass
        most = int(np.searchsorted(self._shortest_first, budget)) + 1
        ranges = int(P[0])
        rows = int(P[1] * ranges) + 2
        width = int(np.searchsorted(self._shortest_first, 1.01 * P[1] * budget)) + 1
        archive = Archive(
            np.empty((rows, width), np.uint32),
            np.zeros(rows, np.int64),
            np.full(rows, np.inf),
            np.full(rows, -1),
            ranges,
            budget,
            0.0,
            self.flips.noise,
        )
        archive.scores[[0, -1]] = 0.0
        for members in self._known:
            _adopt(walk, archive, compass, members, 0)
        for start in starts:
            _adopt(walk, archive, compass, np.flatnonzero(start).astype(np.uint32), 2)
        for _ in range(_ROUNDS):
            if archive.scores[-1] <= goal or time.monotonic() > deadline:
                break
            price = -archive.scores[-1] / budget
            lengths = (
                np.array(
                    [
                        self.flips.lengths[archive.sets[r, : archive.sizes[r]]].sum()
                        for r in range(rows - 1)
                    ]
                )
                if P[12]
                else 0
            )
            archive.scores[:-1] += (P[12] * price - archive.price) * lengths
            archive = archive._replace(price=P[12] * price)
            _explore(walk, archive, compass, int(P[2] / _ROUNDS))
        sets = [row[:size].copy() for row, size in zip(archive.sets, archive.sizes, strict=True)]
        self._known = [members for members in sets[: ranges * 3 // 4] if members.size]
        chosen = np.zeros(len(self.flips), bool)
        chosen[sets[-1]] = True
        return chosen


@kernel
def _load(walk: Walk, members: Indices) -> None:
    """Become the set `members`, by toggling only what differs."""
    for node in members:
        walk.slot[node] = 0
    for index in range(walk.counts[MEMBERS] - 1, -1, -1):
        if walk.slot[walk.members[index]] < 0:
            toggle(walk, walk.members[index])
    for node in members:
        walk.slot[node] = -1
        if walk.place[node] < 0:
            toggle(walk, node)


@kernel
def _compete(walk: Walk, archive: Archive, steps: int) -> None:
    """Claim the rows that the present set beats. `_rewind` copies it there."""
    change, length = walk.totals[CHANGE], walk.totals[LENGTH]
    last = len(archive.scores) - 1
    row = math.ceil(length * archive.ranges / archive.budget)
    score = change + archive.price * length
    if 0 < row < last and score < archive.scores[row] - archive.noise:
        archive.scores[row], archive.found_at[row] = score, steps
    if length <= archive.budget and change < archive.scores[last] - archive.noise:
        archive.scores[last], archive.found_at[last] = change, steps


@kernel
def _rewind(walk: Walk, archive: Archive, steps: int, keep: int) -> None:
    """Store the sets that claimed a row, and go back to the set after `keep` steps."""
    while True:
        row = 0
        for other in range(len(archive.found_at)):
            if archive.found_at[other] > archive.found_at[row]:
                row = other
        target = keep if archive.found_at[row] < 0 else archive.found_at[row]
        for step in range(min(steps, target), max(steps, target)):
            toggle(walk, walk.trail[step])
        steps = target
        if archive.found_at[row] < 0:
            return
        archive.found_at[row], archive.sizes[row] = -1, walk.counts[MEMBERS]
        for index in range(walk.counts[MEMBERS]):
            archive.sets[row, index] = walk.members[index]


@kernel
def _opening(walk: Walk, compass: Compass, sign: float) -> int:
    """A flip to begin a run with: the cheapest of a few drawn at random. -1 if none fits."""
    size, count = walk.counts[MEMBERS], len(walk.place)
    beside = size > 0 and (sign < 0 or uniform(walk) < compass.P[7])
    reach = count ** uniform(walk)
    best, lowest = -1, walk.forbidden
    for _ in range(2 + int(30 * uniform(walk) ** 2)):
        if beside:
            node = walk.members[int(uniform(walk) * size)]
            degree = walk.first[node + 1] - walk.first[node]
            if sign > 0 and degree > 0:
                node = walk.head[walk.first[node] + int(uniform(walk) * degree)]
        else:
            node = compass.openings[int(uniform(walk) * reach)]
        if (walk.place[node] < 0) == (sign > 0) and sign * walk.marginal[node] < lowest:
            best, lowest = node, sign * walk.marginal[node]
            if not beside:
                break
    return best


@kernel
def _run(
    walk: Walk, archive: Archive, compass: Compass, sign: float, until: float, broad: bool
) -> None:
    """Add (`sign` 1) or remove (-1) the cheapest flips until the length passes `until`.

    A broad run may begin anywhere on the rim of the set. The others spread from one flip.
    """
    P = compass.P
    price = -archive.scores[-1] / archive.budget * 2 * uniform(walk)
    leaning = uniform(walk) > P[4]
    for axis in range(len(compass.pull)):
        pulls = leaning and uniform(walk) < 0.6
        compass.pull[axis] = P[11] * compass.tension * math.exp(-P[6] * uniform(walk)) * pulls
    origin = _opening(walk, compass, sign)
    anchor = max(origin, 0)

    def invite(node: int) -> None:
        key = sign * (walk.marginal[node] + price * walk.lengths[node])
        for axis in range(len(compass.pull)):
            away = walk.positions[node, axis] - walk.positions[anchor, axis]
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
    steps = keep = misses = 0
    lowest = np.inf
    begin = walk.totals[LENGTH]
    while sign * (until - walk.totals[LENGTH]) > 0 and misses < 3:
        if walk.counts[WAITING] == 0:
            origin = origin if steps + misses == 0 else _opening(walk, compass, sign)
            misses += 1
            if origin < 0:
                continue
            anchor = origin
            invite(np.uint32(origin))
        node = take(walk)
        if sign * walk.marginal[node] >= walk.forbidden:
            continue
        if sign > 0 and walk.lengths[node] > archive.budget:
            continue
        misses = 0
        toggle(walk, node)
        walk.trail[steps] = node
        steps += 1
        _compete(walk, archive, steps)
        score = walk.totals[CHANGE] + price * walk.totals[LENGTH]
        if score < lowest and abs(walk.totals[LENGTH] - begin) >= P[9] * abs(until - begin):
            lowest, keep = score, steps
        for arc in range(walk.first[node], walk.first[node + 1]):
            other = walk.head[arc]
            if walk.coupling[arc] < 0 and (walk.place[other] < 0) == (sign > 0):
                invite(other)
    dismiss(walk)
    _rewind(walk, archive, steps, keep)


@kernel
def _adopt(walk: Walk, archive: Archive, compass: Compass, members: Indices, runs: int) -> None:
    """Enter a set from elsewhere, and what `runs` runs towards the budget make of it."""
    for run in range(max(runs, 1)):
        _load(walk, members)
        _compete(walk, archive, 0)
        _rewind(walk, archive, 0, 0)
        if run < runs:
            long = walk.totals[LENGTH] > archive.budget
            _run(
                walk,
                archive,
                compass,
                -1.0 if long else 1.0,
                0.0 if long else archive.budget,
                run % 2 == 0,
            )


@kernel
def _explore(walk: Walk, archive: Archive, compass: Compass, tries: int) -> None:
    P = compass.P
    last, budget = len(archive.scores) - 1, archive.budget
    for _ in range(tries):
        row = last if uniform(walk) < P[8] else int(uniform(walk) * last)
        if uniform(walk) < P[13]:
            row = 0
        _load(walk, archive.sets[row, : archive.sizes[row]])
        for turn in range(int(P[3])):
            length = walk.totals[LENGTH]
            stride = budget * math.exp(-P[10] * uniform(walk))
            grow = length <= budget
            if turn == 0:
                grow = uniform(walk) < 0.5 or archive.sizes[row] == 0
                until = length + stride if grow else length - stride
                if archive.sizes[row] == 0:
                    until = budget
            else:
                until = budget + stride * P[14] if grow else budget - stride * P[14]
                if not grow:
                    until = min(until, budget * 0.999)
            _run(walk, archive, compass, 1.0 if grow else -1.0, until, uniform(walk) < P[5])
