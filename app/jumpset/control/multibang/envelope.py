"""The convex envelope of costs at finitely many points, evaluated face by face."""

from collections.abc import Callable

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.control.multibang.blocks import apply_blocks
from jumpset.control.multibang.faces import envelope_faces

_CHUNK_ENTRIES = 500_000
_ROUNDING = 2 * np.finfo(float).eps
_HULL_TOLERANCE = 1e-9


class Envelope:
    """The envelope g, and h_γ(q) = argmin g(u) + γ/2 |u|² − q·u. Points are rows of vectors.

    The q that h_γ takes to one face form a polyhedron, on which h_γ is affine. Each of its walls
    is where a barycentric coordinate reaches zero, of this face or of one with one more corner.
    """

    def __init__(self, values: Floats, costs: Floats) -> None:
        self.points = values.reshape(len(values), -1)
        self.costs = costs
        self.extent = float(np.ptp(self.points, axis=0).max())
        self.faces = faces = envelope_faces(self.points, costs)
        self._vertices = faces.corners[faces.sizes == 1, 0]

        larger, place = np.nonzero(faces.sides >= 0)
        smaller = faces.sides[larger, place]
        normals = faces.gradients[larger, place]
        shifts = _dot(normals, faces.slopes[larger])
        rates = _dot(normals, faces.anchors[larger]) - (place == 0)
        # γ times the coordinate is walls · (q, 1, γ).
        walls = np.column_stack([normals, -shifts, -rates])
        walls /= np.linalg.norm(normals, axis=1, keepdims=True)
        owners = np.concatenate([smaller, larger])
        order = np.argsort(owners, kind="stable")
        counts = np.bincount(owners)
        # Rows of equal length, in which a face with few walls repeats its last.
        columns = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        table = order[(np.cumsum(counts) - counts)[:, None] + columns]
        self._walls = np.concatenate([walls, -walls])[table]
        self._beyond = np.concatenate([larger, smaller])[table]
        self._upwards = np.where(table < len(walls), 1.0, -1.0)

    def value(self, points: Floats) -> Floats:
        faces = self.faces
        full = np.flatnonzero(faces.sizes == faces.sizes[-1])
        gradients = faces.gradients[full]

        def evaluate(part: Floats) -> Floats:
            weights = np.einsum("fki,nfi->nfk", gradients, part[:, None] - faces.anchors[full])
            weights[:, :, 0] += 1
            inside, costs = self.confine(part, full[weights.min(axis=2).argmax(axis=1)])
            distances = np.abs(inside - part).max(axis=1)
            return np.where(distances <= _HULL_TOLERANCE * self.extent, costs, np.inf)

        return _in_chunks(evaluate, gradients.size, points)

    def conjugate(self, duals: Floats) -> Floats:
        return _in_chunks(
            lambda part: (part @ self.points.T - self.costs).max(axis=1), len(self.costs), duals
        )

    def locate(self, duals: Floats, gamma: float, guess: Indices | None = None) -> Indices:
        """The face that h_γ takes each point to. A good `guess` saves time."""
        if guess is None:
            points = self.points[self._vertices]
            prices = self.costs[self._vertices] + gamma / 2 * _dot(points, points)
            guess = _in_chunks(lambda q: (q @ points.T - prices).argmax(axis=1), len(points), duals)
        extended = np.column_stack([duals, np.broadcast_to([1.0, gamma], (len(duals), 2))])
        return _in_chunks(self._walk, self._walls[0].size, extended, guess)

    def map_on(self, faces: Indices, duals: Floats, gamma: float) -> Floats:
        """The affine pieces of h_γ that belong to `faces`, also outside their polyhedra."""
        anchors = self.faces.anchors[faces]
        pull = duals - self.faces.slopes[faces] - gamma * anchors
        return anchors + apply_blocks(self.faces.projectors[faces], pull) / gamma

    def confine(self, points: Floats, faces: Indices) -> tuple[Floats, Floats]:
        """Points that lie on `faces` up to small errors, moved onto them; and g there."""
        weights = apply_blocks(self.faces.gradients[faces], points - self.faces.anchors[faces])
        weights[:, 0] += 1
        weights = np.maximum(weights, 0.0)
        weights /= weights.sum(axis=1, keepdims=True)
        corners = self.faces.corners[faces]
        inside = np.einsum("nk,nki->ni", weights, self.points[corners])
        return inside, _dot(weights, self.costs[corners])

    def _walk(self, extended: Floats, start: Indices) -> Indices:
        """Cross the wall that each point lies farthest beyond, until there is none."""
        faces = start.copy()
        moving = np.arange(len(faces))
        slack = _ROUNDING * (np.abs(extended[:, :-2]).sum(axis=1) + extended[:, -1] * self.extent)
        for _ in range(50 + 2 * len(self.points)):
            here = faces[moving]
            excess = apply_blocks(self._walls[here], extended[moving])
            # A tie goes to the larger face, since the diagonals of a split face have no room.
            excess += slack[moving, None] * self._upwards[here]
            worst = excess.argmax(axis=1)
            crossing = excess[np.arange(len(here)), worst] > 0
            moving = moving[crossing]
            if moving.size == 0:
                break
            faces[moving] = self._beyond[here[crossing], worst[crossing]]
        # A walk can circle.
        for row in moving:
            faces[row] = (self._walls @ extended[row]).max(axis=1).argmin()
        return faces


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ni,ni->n", left, right)


def _in_chunks(
    work: Callable[..., np.ndarray], entries_a_row: int, *arrays: np.ndarray
) -> np.ndarray:
    rows = max(1, _CHUNK_ENTRIES // entries_a_row)
    starts = range(0, max(len(arrays[0]), 1), rows)
    return np.concatenate([work(*(array[at : at + rows] for array in arrays)) for at in starts])
