"""The convex hull of the allowed values, as a set to optimize over."""

from dataclasses import dataclass

import numpy as np

from jumpset.arrays import Floats, Mask
from jumpset.control.values import nearest_value

type Hull = Interval | Simplex

_FITTING_STEPS = 300


def hull_of(values: Floats) -> Hull:
    return Interval(values) if values.ndim == 1 else Simplex(values)


@dataclass(frozen=True, eq=False)
class Interval:
    """Scalar values. A cell's coordinate runs from 0 at the least value to 1 at the greatest."""

    values: Floats

    def control(self, point: Floats) -> Floats:
        return (1 - point) * self.values.min() + point * self.values.max()

    def locate(self, control: Floats) -> Floats:
        return self.project((control - self.values.min()) / np.ptp(self.values))

    def pull_back(self, gradient: Floats) -> Floats:
        """The derivatives by the coordinates, from those by the control."""
        return gradient * np.ptp(self.values)

    def project(self, point: Floats) -> Floats:
        return np.clip(point, 0.0, 1.0)

    def criticality(self, point: Floats, slope: Floats) -> float:
        """The most that the linear model can fall within the hull."""
        return max(0.0, float(slope @ (point - (slope < 0))))

    def movable(self, point: Floats, slope: Floats) -> Mask:
        """The coordinates that the slope does not press against the boundary."""
        return ((point > 0) | (slope < 0)) & ((point < 1) | (slope > 0))

    def tangent(self, direction: Floats, movable: Mask) -> Floats:
        return direction * movable

    def coefficients(self, point: Floats) -> Floats:
        """Convex coefficients that use only the two values next to each cell's control."""
        order = np.argsort(self.values)
        control, hats = self.control(point), np.eye(len(order))[order].T
        return np.column_stack([np.interp(control, self.values[order], hat) for hat in hats])


@dataclass(frozen=True, eq=False)
class Simplex:
    """Vector values. A cell's coordinates are a convex coefficient for each value."""

    values: Floats

    def control(self, point: Floats) -> Floats:
        return point @ self.values

    def locate(self, control: Floats) -> Floats:
        """Coefficients whose control is close to `control`, by accelerated projected gradients."""
        point = ahead = np.eye(len(self.values))[nearest_value(control, self.values)]
        if np.array_equal(self.control(point), control):
            return point
        centred = self.values - self.values.mean(axis=0)
        descent = centred.T / np.linalg.norm(centred, 2) ** 2
        for step in range(_FITTING_STEPS):
            before, point = point, self.project(ahead - (self.control(ahead) - control) @ descent)
            ahead = point + step / (step + 3) * (point - before)
        return point

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient @ self.values.T

    def project(self, point: Floats) -> Floats:
        sums = np.cumsum(np.sort(point, axis=1)[:, ::-1], axis=1)
        shifts = ((sums - 1) / np.arange(1, point.shape[1] + 1)).max(axis=1, keepdims=True)
        return np.maximum(point - shifts, 0.0)

    def criticality(self, point: Floats, slope: Floats) -> float:
        return max(0.0, float(np.vdot(slope - slope.min(axis=1, keepdims=True), point)))

    def movable(self, point: Floats, slope: Floats) -> Mask:
        return (point > 0) | (slope < (slope * point).sum(axis=1, keepdims=True))

    def tangent(self, direction: Floats, movable: Mask) -> Floats:
        inside = direction * movable
        return inside - movable * (inside.sum(axis=1) / movable.sum(axis=1))[:, None]

    def coefficients(self, point: Floats) -> Floats:
        return point
