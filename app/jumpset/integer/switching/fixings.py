"""What branching has decided about a schedule. Times, not indices: they outlive a grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jumpset.arrays import Floats
from jumpset.integer.switching.rules import Rules


class Fixing(NamedTuple):
    """A switch has `value` at the grid point `start == end`, or on the cell between the two.

    At a point it may have that value just before or just after, as in the closure of the set.
    """

    switch: int
    start: float
    end: float
    value: int


@dataclass(frozen=True, eq=False)
class Fixings:
    """Pointwise fixings of the switches, and of how often each has switched.

    The second kind gives each switching a window from `earliest` to `latest`.
    """

    earliest: Floats
    latest: Floats
    values: tuple[Fixing, ...] = ()

    @staticmethod
    def root(rules: Rules) -> "Fixings":
        unused = np.arange(rules.waits.shape[1]) >= rules.most[:, None]
        return Fixings(np.where(unused, rules.horizon, 0.0), np.full(unused.shape, rules.horizon))

    def holding(self, fixing: Fixing) -> "Fixings":
        return replace(self, values=(*self.values, fixing))

    def split(self, switch: int, number: int, by: float, since: float) -> list["Fixings"]:
        """The two cases that a switching has happened `by` one time, or comes `since` another."""
        earliest, latest = self.earliest.copy(), self.latest.copy()
        latest[switch, : number + 1] = np.minimum(latest[switch, : number + 1], by)
        earliest[switch, number:] = np.maximum(earliest[switch, number:], since)
        return [replace(self, latest=latest), replace(self, earliest=earliest)]
