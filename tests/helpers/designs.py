"""A small material design without finite elements."""

import numpy as np
from scipy.linalg import circulant

from jumpset.control.cells import Cells

#: Of the Laplacian on a square, whose corners are numbered around it.
STIFFNESS = circulant([4, -1, -2, -1]) / 6


class Drain:
    """An evenly heated square of bilinear elements that drains to one corner."""

    def __init__(self, side=10, power=1, conductivities=(1,)):
        self.cells, self.power = Cells.grid((side, side)), power
        self.weights, self.convex = np.array(conductivities), power == 1
        first = np.arange(side * (side + 1)).reshape(side, -1)[:, :-1].ravel()
        self.nodes = first[:, None] + [0, side + 1, side + 2, 1]
        self.load = np.bincount(self.nodes.ravel()) / self.nodes.size

    def _state(self, control):
        material = 1e-3 + control.reshape(len(self.cells), -1) ** self.power @ self.weights
        matrix = np.zeros((len(self.load),) * 2)
        places = self.nodes[:, :, None], self.nodes[:, None]
        np.add.at(matrix, places, material[:, None, None] * STIFFNESS)
        return np.append(0, np.linalg.solve(matrix[1:, 1:], self.load[1:]))

    def value(self, control):
        return self.load @ self._state(control)

    def gradient(self, control):
        state = self._state(control)[self.nodes]
        energy = (state @ STIFFNESS * state).sum(axis=1)
        slopes = np.outer(energy, self.weights).reshape(control.shape)
        return -self.power * control ** (self.power - 1) * slopes
