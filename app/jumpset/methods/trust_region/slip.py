"""SLIP: sequential linear integer programming in a trust region, with total variation."""

import math
from typing import Annotated, Literal

from pydantic import Field

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.patches import Patch
from jumpset.errors import InputError
from jumpset.integer.steps.subproblem import Subproblem
from jumpset.methods.method import Method, VariationSettings
from jumpset.methods.monitor import Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.trust_region.coarse_to_fine import LevelSettings, descend_by_levels
from jumpset.methods.trust_region.descent import Strategy
from jumpset.methods.trust_region.tabulation import StepFinder
from jumpset.problem import Problem
from jumpset.settings import AnyCase, NoneByName

# Steps much longer than the last accepted one cost the most to find, and are seldom accepted.
_GROWTH = 8.0


class SlipSettings(LevelSettings):
    subproblem_solver: Annotated[Literal["auto", "native", "gurobi", "highs"], AnyCase] = "auto"
    subproblem_time_limit: Annotated[Annotated[float, Field(gt=0)] | None, NoneByName] = None
    certify: bool = False
    reset_radius: bool = False


def slip_strategy(control: VariationSettings, settings: SlipSettings) -> Strategy:
    values = control.allowed
    if values.ndim != 1:
        raise InputError(
            "control.values: SLIP needs numbers, not vectors. "
            "The methods 'multibang', 'cia' and 'btr' take vectors."
        )

    def finder(solver: str) -> StepFinder:
        def subproblem(
            cells: Cells, cost: Floats, current: Floats, patch: Patch | None
        ) -> Subproblem:
            return Subproblem(cells, cost, current, values, control.tv_weight, solver, patch)

        return subproblem

    solver = settings.subproblem_solver
    exact = solver if solver in ("gurobi", "highs") else "exact"
    return Strategy(
        values,
        finder(solver),
        control.tv_weight,
        growth=math.inf if settings.reset_radius else _GROWTH,
        certifier=finder(exact) if settings.certify else None,
        step_time_limit=settings.subproblem_time_limit,
    )


def _solve(
    problem: Problem,
    control: VariationSettings,
    settings: SlipSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    return descend_by_levels(problem, slip_strategy(control, settings), settings, start, monitor)


SLIP = Method(_solve, VariationSettings, SlipSettings)
