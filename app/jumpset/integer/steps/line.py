"""Exact dynamic programs for cells in a row. Each builds one table, for all smaller radii too."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.integer.steps.compiling import kernel
from jumpset.integer.steps.labelling import SLACK, Answer, Labelling, common_unit, whole_units

_MOST_STORED = 50_000_000
_MOST_UPDATES = 100_000_000_000
_MOST_PATHS = 20_000_000


class Row(NamedTuple):
    """Cell i takes a label from `lowest[i]` to `highest[i]`, and is tied to cell i - 1."""

    values: Floats
    unary: Floats
    tension: Floats
    units: Indices
    lowest: Indices
    highest: Indices


def is_line(problem: Labelling) -> bool:
    return bool((np.abs(problem.edges[:, 0] - problem.edges[:, 1]) == 1).all())


class LineSolver:
    def __init__(self, problem: Labelling) -> None:
        self.problem = problem
        current, count = problem.current, len(problem.current)
        tension = np.bincount(np.maximum(*problem.edges.T), problem.tension, count).astype(float)
        bottom, top = np.zeros_like(current), np.full_like(current, len(problem.values) - 1)
        no_units = np.zeros(problem.unary.shape, np.int64)
        row = Row(problem.values, problem.unary, tension, no_units, bottom, top)
        # As in `cut.worthwhile`, no cell need go past the best unlimited step in its direction.
        lowest = _unlimited(row._replace(highest=current))
        highest = _unlimited(row._replace(lowest=current))
        self._row = row._replace(lowest=lowest, highest=highest)
        self._unlimited = _unlimited(self._row)
        labels = np.clip(np.arange(len(problem.values)), lowest[:, None], highest[:, None])
        moves = np.abs(problem.values[labels] - problem.values[current, None])
        self._lengths = problem.volumes[:, None] * moves
        self._ample = self._lengths[np.arange(count), self._unlimited].sum()
        self._unit = common_unit(self._lengths)
        self._labels: Callable[[float], Indices] | None = None
        self._covered = 0.0

    def solve(self, radius: float, deadline: float) -> Answer | None:
        """The optimal step, or None if that takes too much memory or time."""
        if radius >= self._ample:
            return Answer(self._unlimited, None)
        if self._labels is None or radius > self._covered:
            try:
                self._labels, self._covered = self._tabulate(radius, deadline), radius
            except _OutOfReachError:
                return None
        return Answer(self._labels(radius), None)

    def _tabulate(self, largest: float, deadline: float) -> Callable[[float], Indices]:
        unit = self._unit
        if unit is None or not _Table.fits(self._row, budget := whole_units(largest, unit)):
            fronts = _Fronts(self._row, self._lengths, largest * (1 + SLACK), deadline)
            return lambda radius: fronts.labels(radius * (1 + SLACK))
        units = np.minimum(np.round(self._lengths / unit), budget + 1).astype(np.int64)
        table = _Table(self._row._replace(units=units), budget, deadline)
        return lambda radius: table.labels(whole_units(radius, unit))


def _unlimited(row: Row) -> Indices:
    return _Table(row, 0, math.inf).labels(0)


class _OutOfReachError(Exception):
    pass


class _Table:
    """The least cost up to a cell, for each label there and each whole budget.

    Only the layer before each block of cells is stored. Tracing a step back computes the
    blocks again, for just the budgets that can be reached within them.
    """

    @staticmethod
    def block_size(row: Row, budget: int) -> int:
        """Short blocks are quick to trace, and long ones leave few layers to store."""
        count, layer = len(row.unary), len(row.values) * (budget + 1)
        return max(
            64,
            min(math.isqrt(count), 4 * count * layer // _MOST_STORED),
            min(count, 2**17 // layer),
        )

    @staticmethod
    def fits(row: Row, budget: int) -> bool:
        count, block = len(row.unary), _Table.block_size(row, budget)
        layer = len(row.values) * (budget + 1)
        return (count // block + block) * layer <= _MOST_STORED and count * layer <= _MOST_UPDATES

    def __init__(self, row: Row, budget: int, deadline: float) -> None:
        self.row, count = row, len(row.unary)
        size = self.block_size(row, budget)
        self.blocks = [(begin, min(begin + size, count)) for begin in range(0, count, size)]
        longest = np.maximum(row.units[:, 0], row.units[:, -1])
        self.reach = np.add.reduceat(longest, np.arange(0, count, size)).tolist()
        layers = np.zeros((2, len(row.values), budget + 1))
        self.stored = []
        for begin, end in self.blocks:
            if time.monotonic() > deadline:
                raise _OutOfReachError
            self.stored.append(layers[0].copy())
            _advance(row, begin, end, layers)
            layers[0] = layers[(end - begin) % 2]
        self.final = layers[0]

    def labels(self, budget: int) -> Indices:
        row = self.row
        labels = row.lowest.copy()
        last = self.final[row.lowest[-1] : row.highest[-1] + 1]
        # Of equally good steps, take the shortest.
        left = int(np.argmin(last[:, : budget + 1].min(axis=0)))
        for block, (begin, end) in reversed(list(enumerate(self.blocks))):
            least = max(0, left - self.reach[block])
            layers = np.empty((end - begin + 1, len(row.values), left - least + 1))
            layers[0] = self.stored[block][:, least : left + 1]
            _advance(row, begin, end, layers)
            left = least + _trace(row, begin, end, layers, labels)
        return labels


@kernel
def _advance(row: Row, begin: int, end: int, layers: Floats) -> None:
    """Fill the layers after the first, and start over at the first when they run out."""
    layer, width = 0, layers.shape[2]
    for cell in range(begin, end):
        before, layer = layers[layer], layer + 1 if layer + 1 < len(layers) else 0
        after = layers[layer]
        low, high = row.lowest[max(cell - 1, 0)], row.highest[max(cell - 1, 0)]
        # Two sweeps find the cheapest jump to each label. Doing so in place changes no minimum.
        for sweep in range(2 * (high - low)):
            rising = sweep < high - low
            label = low + 1 + sweep if rising else 2 * high - low - 1 - sweep
            origin = label - 1 if rising else label + 1
            jump = row.tension[cell] * abs(row.values[label] - row.values[origin])
            source, target = before[origin], before[label]
            for budget in range(width):
                jumped = source[budget] + jump
                target[budget] = jumped if jumped < target[budget] else target[budget]
        for label in range(row.lowest[cell], row.highest[cell] + 1):
            origin = min(max(label, low), high)
            jump = row.tension[cell] * abs(row.values[label] - row.values[origin])
            cost, used = row.unary[cell, label] + jump, min(row.units[cell, label], width)
            source, target = before[origin], after[label, used:]
            for budget in range(used):
                after[label, budget] = np.inf
            for budget in range(width - used):
                target[budget] = source[budget] + cost


@kernel
def _trace(row: Row, begin: int, end: int, layers: Floats, labels: Indices) -> int:
    """Choose a block's labels, given those after it. Returns the budget that is left."""
    left = layers.shape[2] - 1
    for cell in range(end - 1, begin - 1, -1):
        low, high = row.lowest[max(cell - 1, 0)], row.highest[max(cell - 1, 0)]
        least = np.inf
        for label in range(row.lowest[cell], row.highest[cell] + 1):
            if row.units[cell, label] > left:
                continue
            origin = min(max(label, low), high)
            jump = row.tension[cell] * abs(row.values[label] - row.values[origin])
            cost = layers[cell - begin, origin, left - row.units[cell, label]]
            cost += row.unary[cell, label] + jump
            if cell + 1 < len(labels):
                height = abs(row.values[label] - row.values[labels[cell + 1]])
                cost += row.tension[cell + 1] * height
            if cost < least:
                least, labels[cell] = cost, label
        left -= row.units[cell, labels[cell]]
    return left


class _Fronts:
    """For lengths with no common unit: the paths that no other beats in both length and cost."""

    def __init__(self, row: Row, lengths: Floats, radius: float, deadline: float) -> None:
        self.length, self.cost, label = np.zeros(1), np.zeros(1), np.zeros(1, np.int32)
        self.history: list[tuple[Indices, Indices]] = []
        room = _MOST_PATHS
        for cell, tension in enumerate(row.tension):
            fronts = []
            for new in range(row.lowest[cell], row.highest[cell] + 1):
                length = self.length + lengths[cell, new]
                jumps = tension * np.abs(row.values[label] - row.values[new])
                cost = self.cost + row.unary[cell, new] + jumps
                order = np.argsort(length, kind="stable")[: np.count_nonzero(length <= radius)]
                record = np.minimum.accumulate(np.append(np.inf, cost[order]))
                kept = order[record[1:] < record[:-1]].astype(np.int32)
                fronts.append((length[kept], cost[kept], np.full_like(kept, new), kept))
            self.length, self.cost, label, parent = map(np.concatenate, zip(*fronts, strict=True))
            self.history.append((label, parent))
            # Fronts seldom shrink, so it is known early that they will not fit.
            if len(label) * (len(lengths) - cell) > room or time.monotonic() > deadline:
                raise _OutOfReachError
            room -= len(label)

    def labels(self, radius: float) -> Indices:
        path = np.argmin(np.where(self.length <= radius, self.cost, np.inf))
        labels = []
        for label, parent in reversed(self.history):
            labels.append(label[path])
            path = parent[path]
        return np.array(labels[::-1], np.int64)
