"""The constraints on a schedule, and the check that a schedule keeps them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.control.switching.schedule import cell_means, padded

#: Times are compared to this share of the horizon.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class TimeRule:
    """`sum(coefficients * schedule) <= bound`."""

    coefficients: Floats
    bound: float


@dataclass(frozen=True, eq=False)
class Rules:
    """Constraints that hold together.

    Switching `k` of switch `j` comes at least `waits[j, k]` after the one before, or after time 0
    if it is the first. It need not happen, so the horizon may cut the last phase short.
    """

    horizon: float
    #: The most switchings of each switch.
    most: Indices
    waits: Floats
    total: int | None = None
    allowed: frozenset[tuple[int, ...]] | None = None
    time_rules: tuple[TimeRule, ...] = ()

    @property
    def slack(self) -> float:
        return TOLERANCE * self.horizon

    @property
    def coupled(self) -> bool:
        """Whether some constraint is beyond the dynamic program of a single switch."""
        return self.total is not None or bool(self.clashes) or bool(self.time_rules)

    @cached_property
    def clashes(self) -> list[Floats]:
        """The smallest forbidden patterns: +1 for a switch that is on, -1 for off, 0 for either.

        A combination `u` is allowed if `clash @ u <= sum(clash > 0) - 1` for each of them.
        """
        if self.allowed is None:
            return []
        count = len(self.most)
        found: list[Floats] = []
        for size in range(1, count + 1):
            for switches in combinations(range(count), size):
                seen = {tuple(state[j] for j in switches) for state in self.allowed}
                for values in sorted(set(product((0, 1), repeat=size)) - seen):
                    clash = np.zeros(count)
                    clash[list(switches)] = 2 * np.array(values) - 1
                    if not any(smaller @ clash == smaller @ smaller for smaller in found):
                        found.append(clash)
        return found

    def violation(self, times: Sequence[Sequence[float]]) -> str | None:
        """What these switching times break, in words. It shares no logic with the solvers."""
        for switch, row in enumerate(times):
            if len(row) > self.most[switch]:
                return f"switch {switch} switches more than {self.most[switch]} times"
            phases = np.diff(row, prepend=0.0)
            if (phases[1:] <= 0).any() or not all(0 <= time < self.horizon for time in row):
                return f"the times of switch {switch} do not ascend within the horizon"
            if (phases < self.waits[switch, : len(row)] - self.slack).any():
                return f"switch {switch} breaks a dwell time"
        if self.total is not None and sum(map(len, times)) > self.total:
            return f"there are more than {self.total} switchings in total"
        schedule = padded(times, self.horizon, self.waits.shape[1])
        if self.allowed is not None:
            grid = np.union1d(schedule, [0.0, self.horizon])
            for state in cell_means(schedule, grid).T.round().astype(int).tolist():
                if tuple(state) not in self.allowed:
                    return f"the combination {state} occurs"
        for rule in self.time_rules:
            slack = self.slack * np.abs(rule.coefficients).sum()
            if np.vdot(rule.coefficients, schedule) > rule.bound + slack:
                return "a linear constraint on the switching times is broken"
        return None
