"""A small convex problem without finite elements: undo a blur."""

import numpy as np


class Blur:
    convex = True

    def __init__(self, cells, width, height):
        self.cells = cells
        x = cells.centers
        distances = np.linalg.norm(x[:, None] - x[None], axis=-1)
        self.kernel = np.exp(-((distances / width) ** 2))
        self.kernel /= self.kernel.sum(axis=1).max()
        self.target = height * np.sin(7 * x[:, 0] + x[:, -1] ** 2) ** 2

    def value(self, control):
        return 0.5 * self.cells.volumes @ (self.kernel @ control - self.target) ** 2

    def gradient(self, control):
        return self.kernel.T @ (self.cells.volumes * (self.kernel @ control - self.target))


def model(cells, width=0.05, height=0.9, note="plain"):
    return Blur(cells, width, height)
