"""The run-file keys of the switching methods, and the rules that they describe."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from jumpset.arrays import Floats
from jumpset.control.switching.schedule import padded
from jumpset.errors import InputError
from jumpset.integer.switching.rules import TOLERANCE, Rules, TimeRule
from jumpset.methods.method import ControlSettings, MethodSettings
from jumpset.settings import AnyCase, Count, NoneByName, Table

MAX_SWITCHINGS = 200
MAX_COMBINED_SWITCHES = 8

Whole = Annotated[int, Field(ge=0)]
Amount = Annotated[float, Field(ge=0)]
Duration = Annotated[Amount | list[Amount] | None, NoneByName]


class TimeConstraint(Table):
    """`lower <= sum(coefficients * switching times) <= upper`, with a list for each switch."""

    coefficients: list[list[float]]
    lower: float | None = None
    upper: float | None = None


class SwitchSettings(ControlSettings):
    max_switches: Annotated[Whole | list[Whole] | None, NoneByName] = None
    max_total_switches: Annotated[Whole | None, NoneByName] = None
    min_dwell: Duration = None
    min_up: Duration = None
    min_down: Duration = None
    dwell_times: Annotated[list[list[Amount]] | None, NoneByName] = None
    combinations: Annotated[list[list[Literal[0, 1]]] | None, NoneByName] = None
    time_constraints: Annotated[list[TimeConstraint] | None, NoneByName] = None

    def rules(self, switches: int, horizon: float) -> Rules:
        waits = np.zeros((switches, MAX_SWITCHINGS + 1))
        for key, first, stride in (("min_dwell", 1, 1), ("min_up", 1, 2), ("min_down", 2, 2)):
            least = self._each(key, switches, 0.0)[:, None]
            waits[:, first::stride] = np.maximum(waits[:, first::stride], least)
        most = self._each("max_switches", switches, math.inf)
        if self.dwell_times is not None:
            _one_each("dwell_times", self.dwell_times, switches)
            most = np.minimum(most, list(map(len, self.dwell_times)))
            own = padded(self.dwell_times, 0.0, waits.shape[1])
            waits = np.maximum(waits, own[:, : waits.shape[1]])
        total = self.max_total_switches
        fitting = (waits.cumsum(axis=1) < horizon * (1 - TOLERANCE)).sum(axis=1)
        most = np.minimum(most, np.minimum(fitting, math.inf if total is None else total))
        if most.max() > MAX_SWITCHINGS:
            raise InputError(
                f"This method needs constraints that allow at most {MAX_SWITCHINGS} switchings of "
                "a switch. Set control.max_switches or a dwell time, or use method.name = cia."
            )
        constraints = self.time_constraints or []
        lengths = [len(row) for constraint in constraints for row in constraint.coefficients]
        width = min(MAX_SWITCHINGS, max(1, int(most.max()), *lengths))
        return Rules(
            horizon,
            most.astype(int),
            waits[:, :width],
            total if total is not None and total < most.sum() else None,
            self._combinations(switches),
            tuple(rule for each in constraints for rule in _time_rules(each, (switches, width))),
        )

    def _each(self, key: str, switches: int, default: float) -> Floats:
        entry = getattr(self, key)
        if isinstance(entry, list):
            _one_each(key, entry, switches)
        return np.full(switches, default if entry is None else entry, dtype=float)

    def _combinations(self, switches: int) -> frozenset[tuple[int, ...]] | None:
        if self.combinations is None:
            return None
        if not self.combinations or any(len(state) != switches for state in self.combinations):
            raise InputError(
                f"control.combinations must list the allowed states, each with {switches} "
                "entries that are 0 or 1."
            )
        if switches > MAX_COMBINED_SWITCHES:
            raise InputError(
                f"control.combinations takes at most {MAX_COMBINED_SWITCHES} switches."
            )
        return frozenset(map(tuple, self.combinations))


def _one_each(key: str, entries: list[Any], switches: int) -> None:
    if len(entries) != switches:
        raise InputError(
            f"control.{key} has {len(entries)} entries. It needs one for each switch, "
            f"and the model has {switches}."
        )


def _time_rules(constraint: TimeConstraint, shape: tuple[int, int]) -> list[TimeRule]:
    _one_each("time_constraints.coefficients", constraint.coefficients, shape[0])
    coefficients = padded(constraint.coefficients, 0.0, shape[1])
    sides = [(1.0, constraint.upper), (-1.0, constraint.lower)]
    rules = [TimeRule(sign * coefficients, sign * end) for sign, end in sides if end is not None]
    if not rules or not coefficients.any() or coefficients.shape != shape:
        raise InputError(
            "Each of control.time_constraints needs `lower` or `upper`, and a coefficient other "
            f"than zero among at most {MAX_SWITCHINGS} for a switch."
        )
    return rules


class BoundSettings(MethodSettings):
    gap: Amount = 0.01
    alpha: Annotated[Amount | None, NoneByName] = None
    subproblem_solver: Annotated[Literal["auto", "gurobi", "highs"], AnyCase] = "auto"


class OuterSettings(BoundSettings):
    relaxation: Annotated[Literal["tailored", "naive"], AnyCase] = "tailored"
    node_solver: Annotated[Literal["newton", "admm"], AnyCase] = "newton"
    max_iterations: Count = 300


class SearchSettings(BoundSettings):
    node_solver: Annotated[Literal["simplicial", "newton", "admm"], AnyCase] = "simplicial"
    refine: bool = True
    max_nodes: Count = 2_000_000
