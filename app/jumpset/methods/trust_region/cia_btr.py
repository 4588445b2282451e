"""BTR from the rounded relaxation."""

from dataclasses import replace
from functools import partial

from jumpset.arrays import Floats
from jumpset.methods.method import BudgetSettings, Method
from jumpset.methods.monitor import Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.relaxation.cia import CiaSettings, relax_and_round
from jumpset.methods.trust_region.btr import DescentSettings, descend_from
from jumpset.problem import Problem


class HybridSettings(CiaSettings, DescentSettings):
    pass


def _hybrid(
    problem: Problem,
    control: BudgetSettings,
    settings: HybridSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    def descend(rounded: Outcome, monitor: Monitor) -> Outcome:
        return descend_from(rounded, problem, control.allowed, settings, monitor, control.budget)

    def hurry(rounded: Outcome, monitor: Monitor) -> Outcome:
        return descend(replace(rounded, status="rounded"), monitor)

    work = partial(relax_and_round, problem, control, settings, start)
    return descend(monitor.prepare("cia", work, hurry), monitor)


CIA_BTR = Method(_hybrid, BudgetSettings, HybridSettings)
