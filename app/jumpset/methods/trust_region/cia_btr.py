"""BTR from the rounded relaxation."""

from functools import partial

from jumpset.arrays import Floats
from jumpset.methods.method import ControlSettings, Method
from jumpset.methods.monitor import Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.relaxation.cia import CiaSettings, relax_and_round
from jumpset.methods.trust_region.btr import DescentSettings, descend_from
from jumpset.problem import Problem


class HybridSettings(CiaSettings, DescentSettings):
    pass


def _hybrid(
    problem: Problem,
    control: ControlSettings,
    settings: HybridSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    rounded = monitor.stage("cia", partial(relax_and_round, problem, control, settings, start))
    return descend_from(rounded, problem, control.allowed, settings, monitor)


CIA_BTR = Method(_hybrid, ControlSettings, HybridSettings)
