"""`auto`: several routes from a relaxation to allowed values, and the best of their results."""

from dataclasses import replace

from jumpset.arrays import Floats
from jumpset.control.switching.switched_problem import SwitchedProblem
from jumpset.errors import InputError
from jumpset.methods.auto.portfolio import best_of_routes
from jumpset.methods.method import DesignSettings, Method, MethodSettings
from jumpset.methods.monitor import Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.switching import BRANCH_AND_BOUND
from jumpset.methods.switching.settings import SearchSettings, SwitchSettings
from jumpset.problem import Problem


class AutoControl(DesignSettings, SwitchSettings):
    pass


def _solve(
    problem: Problem,
    control: AutoControl,
    settings: MethodSettings,
    start: Floats | None,
    monitor: Monitor,
) -> Outcome:
    given = control.model_dump(exclude_defaults=True).keys() - {"values"}
    if not (rules := sorted(given & SwitchSettings.model_fields.keys())):
        return best_of_routes(problem, control, start, monitor)
    if isinstance(problem, SwitchedProblem) and (others := sorted(given.difference(rules))):
        raise InputError(
            f"control.{rules[0]} hands this problem to branch-and-bound, which cannot honour "
            f"control.{others[0]}. Remove one of them."
        )
    outcome = BRANCH_AND_BOUND.solve(problem, control, SearchSettings(), start, monitor)
    return replace(outcome, details=outcome.details | {"route": "branch-and-bound"})


AUTO = Method(_solve, AutoControl, MethodSettings)
