"""A projected limited-memory BFGS method in the L² metric, over the hull of the values."""

from dataclasses import dataclass, field

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.value_hull import Hull
from jumpset.errors import SolveError
from jumpset.methods.evaluation import gradient_of, value_of, without_noise
from jumpset.problem import Problem

_MEMORY = 5
_SUFFICIENT_DECREASE = 1e-4
_SHRINK = 1 / 3
# How often a step may shrink: with curvature information, and along the plain gradient.
_QUASI_NEWTON_TRIES, _GRADIENT_TRIES = 6, 30


@dataclass(frozen=True)
class Iterate:
    """A point in the hull's coordinates. `slope` holds the objective's derivatives by them."""

    point: Floats
    value: float
    slope: Floats
    criticality: float


@dataclass
class QuasiNewton:
    """`moves` and `changes` are the latest steps, and what they did to the L² gradient."""

    problem: Problem
    hull: Hull
    moves: list[Floats] = field(default_factory=list)
    changes: list[Floats] = field(default_factory=list)

    def evaluate(self, point: Floats, value: float | None = None) -> Iterate:
        control = self.hull.control(point)
        value = value_of(self.problem, control) if value is None else value
        slope = self.hull.pull_back(gradient_of(self.problem, control))
        criticality = self.hull.criticality(point, slope)
        # Steering by rounded slopes takes the same path on any number of ranks.
        cells, movable = self.problem.cells, self.hull.movable(point, slope)
        relevant = (np.abs(slope * movable).T / cells.volumes).max()
        rounded = without_noise(slope, cells, relevant)
        if np.abs(rounded - slope)[movable].sum() < 0.02 * criticality:
            slope = rounded
        return Iterate(point, value, slope, criticality)

    def step(self, current: Iterate) -> Iterate | None:
        """A point with a lower objective, or None if there is none along the gradient."""
        volumes = self.problem.cells.volumes.reshape(-1, *[1] * (current.point.ndim - 1))
        gradient = current.slope / volumes
        found = None
        if (direction := self._direction(current, gradient, volumes)) is not None:
            found = self._search(current, direction, _QUASI_NEWTON_TRIES)
        if found is None:
            self.moves, self.changes = [], []
            movable = self.hull.movable(current.point, gradient)
            if (steepest := np.abs(self.hull.tangent(gradient, movable)).max()) > 0:
                found = self._search(current, -gradient / steepest, _GRADIENT_TRIES)
        if found is not None:
            self.moves = [*self.moves, found.point - current.point][-_MEMORY:]
            self.changes = [*self.changes, found.slope / volumes - gradient][-_MEMORY:]
        return found

    def _direction(self, current: Iterate, gradient: Floats, volumes: Floats) -> Floats | None:
        """The two-loop recursion on the face of the hull that the gradient does not leave."""
        movable, root = self.hull.movable(current.point, gradient), np.sqrt(volumes)

        def on_face(vector: Floats) -> Floats:
            return (self.hull.tangent(vector, movable) * root).ravel()

        pairs = [
            (move, change, curvature)
            for move, change in zip(
                map(on_face, self.moves), map(on_face, self.changes), strict=True
            )
            if (curvature := move @ change) > 1e-8 * np.linalg.norm(move) * np.linalg.norm(change)
        ]
        if not pairs:
            return None
        direction, weights = -on_face(gradient), []
        for move, change, curvature in reversed(pairs):
            weights.append(move @ direction / curvature)
            direction -= weights[-1] * change
        _, change, curvature = pairs[-1]
        direction *= curvature / (change @ change)
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction += (weight - change @ direction / curvature) * move
        return direction.reshape(gradient.shape) / root

    def _search(self, current: Iterate, direction: Floats, tries: int) -> Iterate | None:
        for attempt in range(tries):
            point = self.hull.project(current.point + _SHRINK**attempt * direction)
            predicted = np.vdot(current.slope, current.point - point)
            if predicted <= 0:
                continue
            try:
                value = value_of(self.problem, self.hull.control(point))
                if current.value - value >= _SUFFICIENT_DECREASE * predicted:
                    return self.evaluate(point, value)
            except SolveError:
                continue
        return None
