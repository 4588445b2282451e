"""A small material design without finite elements."""

import numpy as np

from jumpset.control.cells import Cells


class Drain:
    """Cells that are heated evenly and drain to one corner, through facets of mean conductivity."""

    def __init__(self, side=10, power=1, conductivities=None):
        self.cells, self.power = Cells.grid((side, side)), power
        self.weights = np.ones(1) if conductivities is None else np.array(conductivities)
        ends = np.eye(side**2)[self.cells.edges.T]
        self.difference, self.mean = ends[0] - ends[1], ends.mean(axis=0)
        self.convex = power == 1

    def _state(self, control):
        material = control.reshape(len(self.cells), -1) ** self.power @ self.weights
        matrix = self.difference.T * (self.mean @ (1e-3 + material)) @ self.difference
        matrix[0, 0] += 10
        return np.linalg.solve(matrix, self.cells.volumes)

    def value(self, control):
        return self.cells.volumes @ self._state(control)

    def gradient(self, control):
        energy = self.mean.T @ (self.difference @ self._state(control)) ** 2
        slopes = np.outer(energy, self.weights).reshape(control.shape)
        return -self.power * control ** (self.power - 1) * slopes
