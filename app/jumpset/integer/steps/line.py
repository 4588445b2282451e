"""Exact dynamic programs for cells in a row. Each builds one table, for all smaller radii too."""

import math
import time
from dataclasses import dataclass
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
        tension = np.bincount(problem.edges.max(axis=1), problem.tension, count).astype(float)
        bottom, top = np.zeros_like(current), np.full_like(current, len(problem.values) - 1)
        no_units = np.zeros(problem.unary.shape, np.int64)
        row = Row(problem.values, problem.unary, tension, no_units, bottom, top)
        # As in `cut.worthwhile`, no cell need go past the best unlimited step in its direction.
        lowest = _Table(row._replace(highest=current), 0, math.inf).labels(0)
        highest = _Table(row._replace(lowest=current), 0, math.inf).labels(0)
        labels = np.arange(len(problem.values))
        usable = (lowest[:, None] <= labels) & (labels <= highest[:, None])
        self._lengths = np.where(usable, problem.lengths(), 0.0)
        self._unit = common_unit(self._lengths)
        self._row = row._replace(lowest=lowest, highest=highest)
        self._table: _Table | _Fronts | None = None
        self._covered = -1.0

    def solve(self, radius: float, deadline: float) -> Answer | None:
        """The optimal step, or None if that takes too much memory or time."""
        radius = min(radius, float(self._lengths.max(axis=1).sum()))
        if radius > self._covered:
            try:
                self._table, self._covered = self._tabulate(radius, deadline), radius
            except _OutOfReachError:
                return None
        if isinstance(self._table, _Table) and self._unit is not None:
            labels = self._table.labels(whole_units(radius, self._unit))
        else:
            assert isinstance(self._table, _Fronts)
            labels = self._table.labels(radius * (1 + SLACK))
        return Answer(labels, self.problem.change(labels), True)

    def _tabulate(self, radius: float, deadline: float) -> "_Table | _Fronts":
        if self._unit is not None:
            budget = whole_units(radius, self._unit)
            if _Table.fits(self._row, budget):
                units = np.minimum(np.round(self._lengths / self._unit), budget + 1)
                return _Table(self._row._replace(units=units.astype(np.int64)), budget, deadline)
        return _Fronts(self._row, self._lengths, radius * (1 + SLACK), deadline)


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
        return max(64, min(math.isqrt(count), 4 * count * layer // _MOST_STORED), 4096 // layer)

    @staticmethod
    def fits(row: Row, budget: int) -> bool:
        count, block = len(row.unary), _Table.block_size(row, budget)
        layer = len(row.values) * (budget + 1)
        return (count // block + block) * layer <= _MOST_STORED and count * layer <= _MOST_UPDATES

    def __init__(self, row: Row, budget: int, deadline: float) -> None:
        self.row, count = row, len(row.unary)
        size = self.block_size(row, budget)
        self.blocks = [(begin, min(begin + size, count)) for begin in range(0, count, size)]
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
        labels = np.empty(len(row.unary), np.int64)
        last = self.final[row.lowest[-1] : row.highest[-1] + 1]
        # Of equally good steps, take the shortest.
        left = int(np.argmin(last[:, : budget + 1].min(axis=0)))
        for (begin, end), stored in zip(self.blocks[::-1], self.stored[::-1], strict=True):
            least = max(0, left - int(row.units[begin:end].max(axis=1).sum()))
            layers = np.empty((end - begin + 1, len(row.values), left - least + 1))
            layers[0] = stored[:, least : left + 1]
            _advance(row, begin, end, layers)
            left = least + _trace(row, begin, end, layers, labels)
        return labels


@kernel
def _advance(row: Row, begin: int, end: int, layers: Floats) -> None:
    """Fill the layers after the first, and start over at the first when they run out."""
    width = layers.shape[2]
    for cell in range(begin, end):
        before, after = (
            layers[(cell - begin) % len(layers)],
            layers[(cell - begin + 1) % len(layers)],
        )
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
