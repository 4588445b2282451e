"""The cheapest path of all switches together, which keeps the allowed combinations exactly.

A state counts the switchings that each switch has made. A path may rest in a state only if its
combination is allowed, and passes through the others without spending time. This knows nothing of
dwell times or pointwise fixings, and a switch may turn twice at one point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numpy.typing import NDArray

from jumpset.arrays import Floats, Indices
from jumpset.integer.switching.paths import Paths


@dataclass(frozen=True, eq=False)
class JointPaths(Paths):
    def cheapest(self, costs: Floats) -> tuple[Indices, float]:
        path, most = self.high.copy(), self.lattice.rules.most
        cost = _cheapest(costs, self.low, self.high, most, self._restful, path)
        unused = np.arange(path.shape[1]) >= most[:, None]
        return path, cost + float(costs[unused, -1].sum())

    def contain(self, paths: Indices) -> NDArray[np.bool_]:
        # A state changes only at a switching, so it is enough to look at these and the start.
        looks = np.pad(paths.reshape(len(paths), -1), ((0, 0), (1, 0)))
        looks = looks.clip(max=len(self.lattice.grid) - 2)
        counts = (paths[:, :, :, None] <= looks[:, None, None]).sum(axis=2)
        states = np.ravel_multi_index(
            tuple(counts.swapaxes(0, 1)), tuple(self.lattice.rules.most + 1), mode="clip"
        )
        return super().contain(paths) & self._restful[states].all(axis=1)

    @cached_property
    def _restful(self) -> NDArray[np.bool_]:
        """Whether each state may last, in C order."""
        rules = self.lattice.rules
        counts = np.indices(tuple(rules.most + 1)).reshape(len(rules.most), -1)
        restful = counts.sum(axis=0) <= (np.inf if rules.total is None else rules.total)
        for clash in rules.clashes:
            restful &= clash @ (counts % 2) < (clash > 0).sum()
        return restful


@njit(cache=True)
def _cheapest(
    costs: Floats,
    low: Indices,
    high: Indices,
    most: Indices,
    restful: NDArray[np.bool_],
    path: Indices,
) -> float:
    """Fill in `path`. `least[state, index]` is the least cost of being in a state at a point."""
    switches, size = len(most), costs.shape[2]
    strides = np.ones(switches, dtype=np.int64)
    for switch in range(switches - 1, 0, -1):
        strides[switch - 1] = strides[switch] * (most[switch] + 1)
    least = np.full((len(restful), size), np.inf)
    # The switch whose turn led there, or -1 if the state was held since the point before.
    turned = np.full((len(restful), size), -1, dtype=np.int8)
    least[0, 0] = 0.0
    for state in range(len(restful)):
        for switch in range(switches):
            number = state // strides[switch] % (most[switch] + 1) - 1
            if number < 0:
                continue
            for index in range(low[switch, number], high[switch, number] + 1):
                cost = least[state - strides[switch], index] + costs[switch, number, index]
                if cost < least[state, index]:
                    least[state, index], turned[state, index] = cost, switch
        if restful[state]:
            for index in range(1, size):
                # Ties go to the later turn, so that idle switchings end up at the horizon.
                if least[state, index - 1] < least[state, index]:
                    least[state, index], turned[state, index] = least[state, index - 1], -1
    state, index = len(restful) - 1, size - 1
    while state > 0 and least[state, index] < np.inf:
        switch = int(turned[state, index])
        if switch < 0:
            index -= 1
        else:
            path[switch, state // strides[switch] % (most[switch] + 1) - 1] = index
            state -= strides[switch]
    return least[-1, -1]
