"""Small problems without finite elements, and running a method on them."""

import copy
from dataclasses import dataclass, field

import numpy as np

from jumpset.control.cells import Cells
from jumpset.methods.catalogue import find_method
from jumpset.methods.monitor import Journal, Monitor


class Blurred:
    """Half the squared distance of a blurred control from a target, in any dimension."""

    convex = True

    def __init__(self, cells, target, width=0.1):
        self.cells, self.target = cells, target
        squares = np.square(cells.centers[:, None] - cells.centers).sum(axis=2)
        weights = np.exp(-squares / width**2) * cells.volumes
        self.blur = weights / weights.sum(axis=1, keepdims=True)
        self.volumes = cells.volumes.reshape(-1, *[1] * (target.ndim - 1))

    def value(self, control):
        return 0.5 * np.sum(self.volumes * (self.blur @ control - self.target) ** 2)

    def gradient(self, control):
        return self.blur.T @ (self.volumes * (self.blur @ control - self.target))


def waves(cells, **options):
    """A target that leaves [0, 1] on both sides, and is symmetric on the unit cube."""
    target = 0.5 + 0.8 * np.cos(2 * np.pi * cells.centers).prod(axis=1)
    return Blurred(cells, target, **options)


def uneven(shape, seed=0):
    """The cells of a grid with random volumes, as a plain graph."""
    grid = Cells.grid(shape)
    volumes = grid.volumes * np.random.default_rng(seed).uniform(0.3, 1.7, len(grid))
    return Cells(volumes, grid.centers, grid.edges, grid.areas)


def optimize(problem, name, values=(0, 1), tv_weight=None, start=None, journal=None, **settings):
    method = find_method(name)
    control = {"values": values} | ({} if tv_weight is None else {"tv_weight": tv_weight})
    return method.solve(
        problem,
        method.control_settings(**control),
        method.method_settings(**settings),
        start,
        Monitor(journal or Journal()),
    )


@dataclass
class Recorder(Journal):
    """Keeps a copy of every checkpoint."""

    checkpoints: list = field(default_factory=list)

    def changed(self):
        states = {path: item() if callable(item) else item for path, item in self.states.items()}
        self.checkpoints.append(copy.deepcopy(states))
