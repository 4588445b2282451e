"""Offsets on a grid, and weights with which a straight interface costs its measure."""

import itertools

import numpy as np
from scipy.optimize import nnls

from jumpset.arrays import Floats, Indices

#: The error that a straight interface may have, by dimension, up to `_FINE` cells a side.
_TOLERANCE = {2: 0.018, 3: 0.065}
_FINE = {2: 256, 3: 128}
_WIDEST = {2: 5, 3: 2}
_NORMALS_PER_AXIS = {2: 360, 3: 24}


def stencil(spacing: Floats, cells_a_side: float) -> tuple[Indices, Floats]:
    """One of each pair of opposite offsets, and its weight for cells of unit volume.

    Offsets are added until the tolerance is met, which falls slowly as the grid gets finer.
    """
    dimension = len(spacing)
    tolerance = _TOLERANCE[dimension] * min(1.0, _FINE[dimension] / cells_a_side) ** 0.5
    normals, shares = _normals(dimension)

    def fit(offsets: list[tuple[int, ...]]) -> tuple[Floats, float, float]:
        costs = np.column_stack(
            [np.abs(normals @ (_mirrored(one) * spacing).T).sum(axis=1) for one in offsets]
        )
        roots = np.sqrt(shares) / spacing.max()
        weights, misfit = nnls(costs * roots[:, None], np.sqrt(shares), maxiter=1000)
        fitted = costs @ weights / spacing.max()
        # Optimal interfaces prefer the cheap directions, so those get no more than half the error.
        middle = (fitted.max() + fitted.min()) / 2
        return weights / spacing.max() / middle, fitted.max() / middle - 1, misfit

    chosen = _offsets(spacing, 2 if dimension == 2 else 1)
    spare = [one for one in _offsets(spacing, _WIDEST[dimension]) if one not in chosen]
    weights, error, misfit = fit(chosen)
    while error > tolerance and spare:
        gains = np.array([misfit - fit([*chosen, one])[2] for one in spare])
        gains /= np.square(spare * spacing).sum(axis=1)
        # Offsets that are alike by symmetry come in together.
        best = gains >= gains.max() - 1e-3 * abs(gains.max())
        chosen += itertools.compress(spare, best)
        spare = list(itertools.compress(spare, ~best))
        weights, error, misfit = fit(chosen)
    groups = [_mirrored(one) for one in itertools.compress(chosen, weights > 0)]
    return np.concatenate(groups), np.repeat(weights[weights > 0], [len(one) for one in groups])


def _offsets(spacing: Floats, width: int) -> list[tuple[int, ...]]:
    """The offsets nearest to those that a grid of cubes has within `width` cells."""
    in_cubes = np.argwhere(np.ones([width + 1] * len(spacing)))[1:]
    in_cubes = in_cubes[np.gcd.reduce(in_cubes, axis=1) == 1]
    offsets = np.floor(in_cubes * (spacing.max() / spacing) + 0.4999).astype(np.int64)
    offsets //= np.gcd.reduce(offsets, axis=1, keepdims=True)
    return sorted(set(map(tuple, offsets.tolist())))


def _mirrored(offset: tuple[int, ...]) -> Indices:
    images = set(itertools.product(*[(entry, -entry) for entry in offset]))
    return np.array(sorted(images)[len(images) // 2 :])


def _normals(dimension: int) -> tuple[Floats, Floats]:
    """Directions with no negative entry, and the share of the sphere that each stands for."""
    count = _NORMALS_PER_AXIS[dimension]
    corners = np.array(list(np.ndindex(*[count + 1] * (dimension - 1))))
    corners = corners[corners.sum(axis=1) <= count]
    points = np.column_stack([corners, count - corners.sum(axis=1)]) / count
    lengths = np.linalg.norm(points, axis=1)
    shares = 0.5 ** (points == 0).sum(axis=1) / lengths**dimension
    return points / lengths[:, None], shares / shares.sum()
