"""Shapes whose perimeter is known, and meshes to measure them on."""

import itertools
import math

import numpy as np
from scipy.spatial import Delaunay

from jumpset import Cells, trust_region_step
from jumpset.control.perimeter.lines import isotropic_tiles
from jumpset.control.perimeter.tiles import convex_tiles
from jumpset.control.tiling import Tiling
from jumpset.parallel import Team

#: The least of ∫(|x - c| - 0.35) w + 0.015 / (d - 1) TV(w): the ball of radius 0.3 has it.
RADIAL_OPTIMUM = {2: -0.0045 * math.pi, 3: -0.0018 * math.pi}


def irregular_simplices(count, dimension=2, grading=1.0):
    """The points and simplices of a shaken grid on the unit square or cube."""
    points = np.indices((count + 1,) * dimension).reshape(dimension, -1).T / count
    shake = np.random.default_rng(0).uniform(-1, 1, points.shape) * (points > 0) * (points < 1)
    if dimension == 2:
        points = (points + 0.35 * shake / count) ** grading
        return points, Delaunay(points).simplices
    strides = (count + 1) ** np.arange(3)[::-1]
    firsts = np.indices((count,) * 3).reshape(3, -1).T @ strides
    ways = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points + 0.2 * shake / count, np.add.outer(firsts, ways).reshape(-1, 4)


def isotropic_simplices(points, simplices):
    corners, dimension = points[simplices], points.shape[1]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dimension)
    cells = Cells(volumes, corners.mean(axis=1), [], [])
    tiling = Tiling(dimension, points, simplices, np.arange(len(cells)))
    return isotropic_tiles(cells, convex_tiles(cells, tiling), Team())


def straight_errors(cells, count=36):
    """The relative error of the perimeter for straight cuts near the unit square's middle."""
    errors = []
    for angle in np.linspace(0, np.pi, count, endpoint=False):
        normal, offset = np.array([np.cos(angle), np.sin(angle)]), 0.0131
        ends = (np.array([[-0.5], [0.5]]) - offset * normal) / (normal[::-1] * [1, -1] + 1e-300)
        length = ends.max(axis=0).min() - ends.min(axis=0).max()
        errors.append(cells.total_variation((cells.centers - 0.5) @ normal > offset) / length - 1)
    return np.array(errors)


def best_cut(cells, cost, tv_weight):
    """The global minimizer of `cost @ w + tv_weight * TV(w)` over zeros and ones."""
    step = trust_region_step(cells, cost, np.zeros(len(cells)), [0, 1], tv_weight, 1e9)
    assert step.optimal
    return step.control


def radial_error(cells):
    dimension = cells.centers.shape[1]
    cost = (np.linalg.norm(cells.centers - 0.5, axis=1) - 0.35) * cells.volumes
    control = best_cut(cells, cost, weight := 0.015 / (dimension - 1))
    return (
        1 - (cost @ control + weight * cells.total_variation(control)) / RADIAL_OPTIMUM[dimension]
    )
