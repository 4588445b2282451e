"""SLIP: sequential linear integer programming in a trust region, with total variation."""

import math
from typing import Annotated, Literal

from pydantic import Field

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.patches import Patch
from jumpset.integer.steps.materials import MaterialSubproblem
from jumpset.integer.steps.subproblem import Subproblem
from jumpset.methods.method import DesignSettings, Method
from jumpset.methods.monitor import Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.trust_region.coarse_to_fine import LevelSettings, descend_by_levels
from jumpset.methods.trust_region.descent import Strategy
from jumpset.methods.trust_region.tabulation import StepFinder, StepSource
from jumpset.problem import Problem
from jumpset.settings import AnyCase, NoneByName

# Steps much longer than the last accepted one cost the most to find, and are seldom accepted.
_GROWTH = 8.0


class SlipSettings(LevelSettings):
    subproblem_solver: Annotated[Literal["auto", "native", "gurobi", "highs"], AnyCase] = "auto"
    subproblem_time_limit: Annotated[Annotated[float, Field(gt=0)] | None, NoneByName] = None
    certify: bool = False
    reset_radius: bool = False


def slip_strategy(control: DesignSettings, settings: SlipSettings) -> Strategy:
    values, budget = control.allowed, control.budget
    kind = Subproblem if values.ndim == 1 else MaterialSubproblem

    def finder(solver: str) -> StepFinder:
        def subproblem(
            cells: Cells, cost: Floats, current: Floats, patch: Patch | None
        ) -> StepSource:
            return kind(cells, cost, current, values, control.tv_weight, solver, patch, budget)

        return subproblem

    solver = settings.subproblem_solver
    exact = solver if solver in ("gurobi", "highs") else "exact"
    return Strategy(
        values,
        finder(solver),
        control.tv_weight,
        budget=budget,
        growth=math.inf if settings.reset_radius else _GROWTH,
        certifier=finder(exact) if settings.certify else None,
        step_time_limit=settings.subproblem_time_limit,
    )


def _solve(
    problem: Problem,
    control: DesignSettings,
    settings: SlipSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    return descend_by_levels(problem, slip_strategy(control, settings), settings, start, monitor)


SLIP = Method(_solve, DesignSettings, SlipSettings)
