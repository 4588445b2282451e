"""Volumes of tiles and of closed surfaces, by means of their own."""

import itertools

import numpy as np


def tile_volumes(points, corners):
    """Of simplices, or of convex boxes with flat faces whose corners are in the order of bits."""
    dim = points.shape[1]
    paths = [range(dim + 1)]
    if corners.shape[1] > dim + 1:
        orders = itertools.permutations(range(dim))
        paths = [np.cumsum([0, *(2**axis for axis in order)]) for order in orders]
    simplices = points[corners[:, np.array(paths)]]
    sides = simplices[:, :, 1:] - simplices[:, :, :1]
    return np.abs(np.linalg.det(sides)).sum(axis=1) / (1, 1, 2, 6)[dim]


def enclosed_volume(points, triangles):
    """Positive if the triangles face outward. They must pass each edge as often in each sense."""
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    assert sorted(edges.tolist()) == sorted(edges[:, ::-1].tolist())
    return np.linalg.det(points[triangles].astype(float)).sum() / 6
