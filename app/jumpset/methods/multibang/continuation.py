"""Following the solutions of the regularized problems as γ falls."""

import math
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.values import nearest_value
from jumpset.errors import SolveError
from jumpset.methods.monitor import Monitor
from jumpset.methods.multibang.newton import TOLERANCE, Iterate, Newton
from jumpset.methods.multibang.settings import MultibangSettings

_SHORTEST_STRIDE = 1 / 64
_EASY_STEPS = 5
# How far γ is raised, and how often, if not even the first level can be solved.
_RAISE_POSITIONS = 4
_MAX_RAISES = 10
_MAX_FAILED_LEVELS = 50


@dataclass
class Path:
    """The state of a continuation. The position k stands for γ = gamma_start · gamma_factor^k."""

    #: The Newton iterate of the last level solved, or the start.
    iterate: Floats
    #: The same, inside the hull of the values.
    control: Floats
    position: float = 0.0
    stride: float = 1.0
    #: Newton steps, by how their systems were solved.
    solves: dict[str, int] = field(default_factory=dict)
    failed_levels: int = 0
    lower_bound: float | None = None
    #: The figures of each level solved.
    levels: list[dict[str, Any]] = field(default_factory=list)


class Continuation:
    def __init__(self, newton: Newton, settings: MultibangSettings, monitor: Monitor) -> None:
        self.newton, self.settings, self.monitor = newton, settings, monitor
        self.objective, self.envelope = newton.objective, newton.envelope
        # With a convex objective every step makes progress, which a retreat would throw away.
        self._most_steps = settings.max_newton_steps or (1000 if self.objective.convex else 50)

    def follow(self, start: Floats) -> tuple[Path, str]:
        """The path as far as it got, and the status that says why it ends there."""
        restored = self.monitor.restored()
        path = Path(start, start) if restored is None else Path(**restored)
        self.newton.solver.counts.update(path.solves)
        current = self.newton.evaluate(path.iterate, self.settings.gamma(path.position))
        while not path.levels or path.position < self.settings.last_position:
            # Strides are powers of two, and every whole position is visited.
            target = path.position
            if path.levels:
                target = min(target + path.stride, math.floor(target) + 1)
            gamma = self.settings.gamma(target)
            try:
                solved, steps, stop = self._solve_level(current, gamma)
                if stop is None:
                    self._accept(path, solved, target, steps)
            except SolveError as error:
                if not self._retreat(path, gamma, error):
                    return path, "stalled"
                continue
            if stop is None:
                current, level = solved, path.levels[-1]
                stop = self.monitor.advance(
                    dict(vars(path)),
                    level["objective"],
                    gamma=gamma,
                    newton_steps=level["newton_steps"],
                    off_values=level["off_values"],
                    lower_bound=path.lower_bound,
                )
                if path.position == self.settings.last_position:
                    break
            if stop is not None:
                return path, stop
        return path, "converged"

    def figures(self, control: Floats, penalties: Floats) -> dict[str, Any]:
        """The objective of a control whose cells have these values of g, and how mixed it is."""
        points = self.envelope.points
        distances = np.linalg.norm(control - points[nearest_value(control, points)], axis=1)
        tracking, penalty = self.objective.value(control), float(self.objective.volumes @ penalties)
        return {
            "objective": tracking + penalty,
            "tracking": tracking,
            "penalty": penalty,
            "off_values": int(np.count_nonzero(distances > TOLERANCE * self.envelope.extent)),
            "largest_distance": float(distances.max()),
        }

    def _solve_level(self, start: Iterate, gamma: float) -> tuple[Iterate, int, str | None]:
        """The solution and the steps to it, unless the monitor gives a reason to stop first."""
        iterates = islice(self.newton.iterates(start, gamma), self._most_steps + 1)
        for steps, (current, solved) in enumerate(iterates):
            stop = None if solved else self.monitor.stop_reason()
            if solved or stop is not None:
                return current, steps, stop
        raise SolveError(f"Newton's method did not converge in {self._most_steps} steps.")

    def _accept(self, path: Path, solved: Iterate, position: float, steps: int) -> None:
        gamma = self.settings.gamma(position)
        bound = self._lower_bound(solved) if self.objective.convex else None
        control, penalties = self.envelope.confine(solved.control, solved.faces)
        figures = self.figures(control, penalties)
        square = float(self.objective.volumes @ np.square(control).sum(axis=1))
        level = {
            "gamma": gamma,
            "newton_steps": steps,
            "regularized_objective": figures["objective"] + gamma / 2 * square,
        }
        path.levels = [*path.levels, level | figures]
        path.iterate, path.control = solved.control, control
        path.position, path.solves = position, dict(self.newton.solver.counts)
        if steps <= max(_EASY_STEPS, self._most_steps // 4):
            path.stride = min(1.0, 2 * path.stride)
        if bound is not None:
            path.lower_bound = bound if path.lower_bound is None else max(bound, path.lower_bound)

    def _lower_bound(self, at: Iterate) -> float:
        """The least of ∫g plus the tangent plane at `at`, which lies below a convex objective."""
        gaps = np.einsum("ni,ni->n", at.duals, at.control) - self.envelope.conjugate(at.duals)
        return self.objective.value(at.control) + float(self.objective.volumes @ gaps)

    def _retreat(self, path: Path, gamma: float, cause: SolveError) -> bool:
        """Aim at a larger γ next. False if that has been tried often enough."""
        path.failed_levels += 1
        if path.levels:
            path.stride /= 4
            going_on = path.stride >= _SHORTEST_STRIDE and path.failed_levels < _MAX_FAILED_LEVELS
        elif path.failed_levels <= _MAX_RAISES:
            path.position -= _RAISE_POSITIONS
            going_on = True
        else:
            raise SolveError(
                f"multibang solved no level, up to γ = {gamma:.3g}. {cause} Check the derivatives "
                "with jumpset.taylor_test, or set control.start or method.gamma_start."
            )
        self.monitor.note(f"γ = {gamma:.3g} failed. {cause}")
        return going_on
