"""Bounds on the mean of a control, such as a volume fraction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jumpset.arrays import Floats, Indices, finite_array
from jumpset.control.cells import Cells
from jumpset.control.values import nearest_value
from jumpset.errors import InputError

#: A mean may pass a bound by this share of the largest value, which is its rounding error.
SLACK = 1e-12
_MOST_KINDS, _MOST_NODES = 100, 2000


@dataclass(frozen=True, eq=False)
class Budget:
    """`lower <= mean <= upper` for each component, by volume. A missing bound is infinite."""

    lower: Floats
    upper: Floats
    slack: Floats

    @staticmethod
    def of(values: Floats, min_mean: Any, max_mean: Any, prefix: str = "") -> "Budget | None":
        """None if neither is given. Refuses bounds that no mixture of the values keeps."""
        if min_mean is None and max_mean is None:
            return None
        points = values.reshape(len(values), -1)
        budget = Budget(
            _by_component(f"{prefix}min_mean", min_mean, -np.inf, values),
            _by_component(f"{prefix}max_mean", max_mean, np.inf, values),
            SLACK * np.abs(points).max(axis=0),
        )
        if not budget._meets_hull(points):
            given = {"min_mean": min_mean, "max_mean": max_mean}
            named = [
                f"{prefix}{key} = {bound}" for key, bound in given.items() if bound is not None
            ]
            raise InputError(
                f"No control keeps {' and '.join(named)}: its mean is a mixture of {prefix}values, "
                f"{values.tolist()}. Loosen the budget."
            )
        return budget

    def excess(self, means: Floats) -> Floats:
        """How far each component lies above its bounds (positive) or below them (negative)."""
        return means - np.clip(means, self.lower - self.slack, self.upper + self.slack)

    def admits(self, cells: Cells, control: Floats) -> bool:
        return not self.excess(mean_of(cells, control)).any()

    def repaired(
        self, cells: Cells, control: Floats, values: Floats, costs: Floats | None = None
    ) -> Floats:
        """`control`, which has allowed values, with the cheapest changes that keep the budget.

        `costs[i, k]` is the cost of value k in cell i, by default its squared L² distance.
        """
        points = values.reshape(len(values), -1)
        labels = nearest_value(control, values)
        if costs is None:
            squares = np.square(points[:, None] - points).sum(axis=2)
            costs = cells.volumes[:, None] * squares[labels]
        while not self.admits(cells, values[labels]):
            mended = self._lessen_excess(cells, points, labels, costs)
            if not (mended or self._trade(cells, points, labels, costs)):
                raise InputError(
                    f"No control on these {len(cells):,} cells was found whose mean lies between "
                    f"min_mean = {self.lower.tolist()} and max_mean = {self.upper.tolist()}. "
                    "Leave a cell's share of the volume between them, or use smaller cells."
                )
        return values[labels]

    def nearest(self, cells: Cells, control: Floats, values: Floats) -> Floats:
        """A control with allowed values that keeps the budget, close to one that has any."""
        rows, points = control.reshape(len(cells), 1, -1), values.reshape(len(values), -1)
        costs = cells.volumes[:, None] * np.square(rows - points).sum(axis=2)
        return self.repaired(cells, control, values, costs)

    def _lessen_excess(self, cells: Cells, points: Floats, labels: Indices, costs: Floats) -> bool:
        """Change `labels` where that costs least for what it mends. False if no change helps."""
        shares, rows = cells.volumes / cells.volumes.sum(), np.arange(len(cells))
        mean = mean_of(cells, points[labels])
        moves = shares[:, None, None] * (points - points[labels, None])
        before = np.abs(self.excess(mean)).sum()
        gains = before - np.abs(self.excess(mean + moves)).sum(axis=2)
        helpful = gains > 1e-9 * min(before, shares.min() * np.ptp(points))
        rates = np.full(gains.shape, np.inf)
        np.divide(costs - costs[rows, labels, None], gains, out=rates, where=helpful)
        targets = rates.argmin(axis=1)
        # Single precision hides the rounding errors that would break ties.
        order = np.argsort(rates[rows, targets].astype(np.float32), kind="stable")
        order = order[helpful[order, targets[order]]]
        if len(order) == 0:
            return False
        left = np.abs(self.excess(mean + moves[order, targets[order]].cumsum(axis=0))).sum(axis=1)
        taken = order[: np.argmax(np.append(np.diff(left) >= 0, True)) + 1]
        labels[taken] = targets[taken]
        return True

    def _trade(self, cells: Cells, points: Floats, labels: Indices, costs: Floats) -> bool:
        """Meet the budget by a few changes together, where each alone would overshoot it.

        Cells of one volume and value are alike, so a small MILP counts how many take each value.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        shares = cells.volumes / cells.volumes.sum()
        sizes = np.unique(shares.astype(np.float32), return_inverse=True)[1]
        _, first, groups, counts = np.unique(
            sizes * len(points) + labels, return_index=True, return_inverse=True, return_counts=True
        )
        kinds = np.unique(np.linspace(0, len(first) - 1, _MOST_KINDS).round().astype(int))
        first, unit = first[kinds], shares.mean() * np.ptp(points)
        moves = (shares[first, None, None] * (points - points[labels[first], None])) / unit
        mean = mean_of(cells, points[labels])
        lower, upper = ((self.lower, self.upper) - mean) / unit
        of_kind = np.repeat(np.eye(len(kinds)), len(points), axis=1)
        found = milp(
            np.ones(of_kind.shape[1]),
            integrality=1,
            bounds=Bounds(0, np.repeat(counts[kinds], len(points))),
            constraints=[
                LinearConstraint(moves.reshape(-1, len(mean)).T, lower, upper),
                LinearConstraint(of_kind, 0, counts[kinds]),
            ],
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.5},
        )
        if found.x is None:
            return False
        traded, numbers = labels.copy(), found.x.round().astype(int).reshape(len(kinds), -1)
        for kind, target in zip(*numbers.nonzero(), strict=True):
            members = np.flatnonzero((groups == kinds[kind]) & (traded == labels))
            rises = (costs[members, target] - costs[members, labels[members]]).astype(np.float32)
            traded[members[np.argsort(rises, kind="stable")[: numbers[kind, target]]]] = target
        if not self.admits(cells, points[traded]):
            return False
        labels[:] = traded
        return True

    def _meets_hull(self, points: Floats) -> bool:
        lower = np.maximum(self.lower, points.min(axis=0))
        upper = np.minimum(self.upper, points.max(axis=0))
        lower, upper = lower - self.slack, upper + self.slack
        if (lower > upper).any() or points.shape[1] == 1:
            return bool((lower <= upper).all())
        from scipy.optimize import LinearConstraint, milp

        scale = np.abs(points).max() / 1e4
        rows = np.vstack([points.T / scale, np.full(len(points), 1e4)])
        mixture = LinearConstraint(
            rows, np.append(lower / scale, 1e4), np.append(upper / scale, 1e4)
        )
        return bool(milp(np.zeros(len(points)), constraints=mixture).success)


def mean_of(cells: Cells, control: Floats) -> Floats:
    """The mean by volume, with an entry for each component."""
    weighted = control.reshape(len(cells), -1).T * cells.volumes
    return np.ascontiguousarray(weighted).sum(axis=1) / cells.volumes.sum()


def _by_component(name: str, bound: Any, default: float, values: Floats) -> Floats:
    count = values[0].size
    entries = [bound] * count if bound is None else bound
    entries = list(entries) if isinstance(entries, list | tuple) or np.ndim(entries) else [entries]
    if len(entries) != count:
        wanted = f'a list with a number or "none" for each of the {count} components of the values'
        raise InputError(f"{name} must be {wanted if count > 1 else 'one number'}, not {bound}.")
    return np.array(
        [
            default if entry is None or entry == default else finite_array(name, entry, ())
            for entry in entries
        ]
    )
