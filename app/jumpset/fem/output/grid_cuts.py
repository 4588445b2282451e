"""Cutting a mesh along those planes of a grid that part different labels."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.control.tiling import Tiling

#: A point this near to a plane, in units of a box, lies on it.
_ON_PLANE = 1e-7


class LabelledGrid:
    """Boxes with a label each, or with -1."""

    def __init__(self, lower: Floats, spacing: Floats, labels: Indices) -> None:
        self._lower, self._spacing, self._labels = lower, spacing, labels
        # Running sums of the powers 0, 1 and 2 give the labels' variance in any range of boxes.
        sums = np.where(labels[..., None] < 0, 0, labels[..., None] ** np.arange(3))
        for axis in range(labels.ndim):
            sums = np.insert(sums.cumsum(axis), 0, 0, axis)
        self._sums = sums

    def is_mixed(self, tiling: Tiling) -> np.ndarray:
        """Whether boxes with different labels meet the bounding box of each labelled tile."""
        places = self._places(tiling.points)
        low, high = (
            pick([places[c] for c in tiling.corners.T], axis=0) for pick in (np.min, np.max)
        )
        ends = np.array([np.floor(low + _ON_PLANE), np.ceil(high - _ON_PLANE)], dtype=np.int64)
        ends, axes = ends.clip(0, self._labels.shape), np.arange(tiling.dim)
        terms = [
            (-1) ** sum(sides) * self._sums[tuple(ends[sides, :, axes])]
            for sides in np.ndindex((2,) * tiling.dim)
        ]
        count, total, squares = np.sum(terms, axis=0).T
        return (count * squares != total**2) & (tiling.labels >= 0)

    def cut(self, tiling: Tiling) -> Tiling:
        """A conforming mesh whose labelled simplices each have the label of the boxes they meet."""
        mixed = self.is_mixed(tiling)
        # Every second plane of those left, so that an edge of a mixed simplex crosses at most one.
        for power in reversed(range(max(self._labels.shape).bit_length())):
            for axis in range(tiling.dim if mixed.any() else 0):
                tiling, parents = self._cut_along(tiling, mixed, axis, 2**power)
                mixed = mixed[parents]
                part = replace(tiling, corners=tiling.corners[mixed], labels=tiling.labels[mixed])
                mixed[mixed] = self.is_mixed(part)
        return replace(tiling, labels=self._labels_at_middles(tiling))

    def _places(self, points: Floats) -> Floats:
        return (points - self._lower) / self._spacing

    def _labels_at_middles(self, tiling: Tiling) -> Indices:
        middles = np.mean([tiling.points[column] for column in tiling.corners.T], axis=0)
        boxes = self._places(middles).astype(np.int64)
        found = self._labels[tuple(boxes.clip(0, np.subtract(self._labels.shape, 1)).T)]
        return np.where((found < 0) | (tiling.labels < 0), tiling.labels, found)

    def _cut_along(
        self, tiling: Tiling, mixed: np.ndarray, axis: int, step: int
    ) -> tuple[Tiling, Indices]:
        """Split the edges of mixed simplices at multiples of `step`. Also gives the parents."""
        pairs = np.array(list(combinations(range(tiling.dim + 1), 2)))
        edges = tiling.corners[mixed][:, pairs].reshape(-1, 2)
        levels = self._places(tiling.points)[:, axis][edges]
        planes = (np.floor((levels.min(axis=1) + _ON_PLANE) / step) + 1) * step
        crossing = np.flatnonzero(planes < levels.max(axis=1) - _ON_PLANE)
        codes, first = np.unique(_codes(edges[crossing]), return_index=True)
        edges, levels, planes = (array[crossing[first]] for array in (edges, levels, planes))
        starts, ends = tiling.points[edges.T]
        shares = (planes - levels[:, 0]) / (levels[:, 1] - levels[:, 0])
        points = np.concatenate([tiling.points, starts + shares[:, None] * (ends - starts)])

        is_near = np.isin(tiling.corners, edges).sum(axis=1) > 1
        pieces, parents = tiling.corners[is_near], np.flatnonzero(is_near)
        done = [(tiling.corners[~is_near], np.flatnonzero(~is_near))]
        # All simplices split their edges in one order, so neighbours cut a face alike.
        while len(pieces):
            own = _codes(pieces[:, pairs])
            ranks = np.searchsorted(codes, own)
            ranks[np.append(codes, -1)[ranks] != own] = len(codes)
            is_cut = ranks.min(axis=1) < len(codes)
            done.append((pieces[~is_cut], parents[~is_cut]))
            ranks, halves = ranks[is_cut], [pieces[is_cut], pieces[is_cut]]
            for end, half in enumerate(halves):
                corner = pairs[ranks.argmin(axis=1), end]
                half[np.arange(len(half)), corner] = len(tiling.points) + ranks.min(axis=1)
            pieces, parents = np.concatenate(halves), np.tile(parents[is_cut], 2)
        pieces, parents = map(np.concatenate, zip(*done, strict=True))
        return Tiling(tiling.dim, points, pieces, tiling.labels[parents]), parents


def _codes(edges: Indices) -> Indices:
    return edges.min(axis=-1).astype(np.int64) << 32 | edges.max(axis=-1)
