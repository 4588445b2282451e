"""A projected limited-memory BFGS method in the L² metric, over the hull of the values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from jumpset.arrays import Floats
from jumpset.control.value_hull import Hull
from jumpset.errors import SolveError
from jumpset.methods.evaluation import gradient_of, value_of, without_noise
from jumpset.problem import Problem, is_convex

_MEMORY = 5
_SUFFICIENT_DECREASE = 1e-4
_SHRINK = 1 / 3
# How often a step may shrink: with curvature information, and along the plain gradient.
_QUASI_NEWTON_TRIES, _GRADIENT_TRIES = 6, 30
# The steps that are fitted, a factor for the rough modes that they hardly show, and a limit.
_FITTED, _BOOST, _MOST_SHARPENING = 2, 10.0, 120.0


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
        movable = self.hull.movable(current.point, gradient)
        rows = np.flatnonzero(movable.reshape(len(movable), -1).any(axis=1))
        movable, root = movable[rows], np.sqrt(volumes[rows])

        def on_face(vector: Floats) -> Floats:
            return (self.hull.tangent(vector.take(rows, axis=0), movable) * root).ravel()

        def spread(vector: Floats) -> Floats:
            whole = np.zeros_like(gradient)
            whole[rows] = vector.reshape(movable.shape) / root
            return whole

        def roughness(vector: Floats) -> Floats:
            return on_face(self._laplacian(spread(vector)))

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
        size = change @ change
        if is_convex(self.problem):
            latest = [(move, change, roughness(change)) for move, change, _ in pairs[-_FITTED:]]
            if sharpening := _sharpening(latest):
                direction += sharpening * roughness(direction)
                size += sharpening * (change @ latest[-1][2])
        direction *= curvature / size
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction += (weight - change @ direction / curvature) * move
        return spread(direction)

    @cached_property
    def _laplacian(self) -> Callable[[Floats], Floats]:
        """That of finite volumes, scaled so that its largest diagonal entry is 1."""
        cells = self.problem.cells.touching
        one, other = cells.edges.T.astype(np.int32)
        squares = sum((axis[one] - axis[other]) ** 2 for axis in cells.centers.T)
        weights = cells.areas / np.sqrt(np.where(squares > 0, squares, np.inf))
        links = sparse.csr_array((weights, (one, other)), (len(cells), len(cells)))
        degrees = links.sum(axis=0) + links.sum(axis=1)
        scale = cells.volumes * ((degrees / cells.volumes).max() or 1.0)
        return lambda field: ((degrees * field.T - (links @ field + links.T @ field).T) / scale).T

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


def _sharpening(steps: list[tuple[Floats, Floats, Floats]]) -> float:
    """The weight of a Laplacian beside the identity in the first guess of the inverse Hessian.

    A PDE smooths, so that its inverse is rough. Each move is fitted by its change of the gradient
    and that change's roughness; where nothing is smoothed, the latter gets no weight.
    """
    gram, fit = np.zeros((2, 2)), np.zeros(2)
    for move, *parts in steps:
        basis = np.array(parts) / np.linalg.norm(move)
        gram, fit = gram + basis @ basis.T, fit + basis @ move / np.linalg.norm(move)
    # Cramer's rule, without the determinant.
    plain, rough = (
        gram[1, 1] * fit[0] - gram[0, 1] * fit[1],
        gram[0, 0] * fit[1] - gram[0, 1] * fit[0],
    )
    if not rough > 1e-9 * abs(gram[0, 0] * fit[1]):
        return 0.0
    return (
        _MOST_SHARPENING if _BOOST * rough >= _MOST_SHARPENING * plain else _BOOST * rough / plain
    )
