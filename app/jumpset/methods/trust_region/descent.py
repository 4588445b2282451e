"""The trust-region loop of SLIP, block-SLIP and BTR."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.patches import Patch
from jumpset.methods.evaluation import gradient_of, without_noise
from jumpset.methods.method import MethodSettings
from jumpset.methods.monitor import STOP_MESSAGES, Monitor
from jumpset.methods.outcome import Outcome
from jumpset.methods.trust_region.tabulation import Point, Search, StepFinder, Tabulation
from jumpset.problem import Problem
from jumpset.settings import Count

_MESSAGES = STOP_MESSAGES | {
    "stationary": (
        "It is proven that no step within the final radius predicts a reduction. "
        "This is a local property: better controls may exist."
    ),
    "radius_contracted": (
        "Every step that was found failed to reduce the objective enough, down to the size of "
        "one cell. Better controls may exist."
    ),
    "no_step_found": (
        "The step solver found no further step, but did not prove that there is none. "
        "This does not show stationarity. SLIP checks it exactly with method.certify = true."
    ),
    "iteration_limit": "method.max_iterations was reached. This is the best control so far.",
}


class TrustRegionSettings(MethodSettings):
    #: The largest radius, as a share of the volume times the spacing of the values.
    radius: Annotated[float, Field(gt=0, le=1000)] = 0.0625
    acceptance: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    max_iterations: Count = 100_000


@dataclass(frozen=True)
class Strategy:
    """What sets one trust-region method apart from another."""

    values: Floats
    finder: StepFinder
    tv_weight: float = 0.0
    patches: Callable[[Cells], Sequence[Patch | None]] = lambda cells: [None]
    #: The next iteration begins at `growth` times the radius of a step that achieved the share
    #: `expansion` of its prediction, and at the same radius after any other.
    growth: float = 2.0
    expansion: float = 0.0
    #: The first radius, as a share of the largest.
    first_share: float = 1.0
    #: Whether to try the larger radii once more before stopping.
    thorough: bool = True
    #: Takes over where `finder` ends without a proof.
    certifier: StepFinder | None = None
    lipschitz: float | None = None
    step_time_limit: float | None = None


def descend(
    problem: Problem,
    strategy: Strategy,
    settings: TrustRegionSettings,
    start: Floats,
    monitor: Monitor,
) -> Outcome:
    """Improve `start`, which has allowed values only, until no step is accepted."""
    least, largest = _radius_range(problem.cells, strategy.values, settings.radius)
    search = Search(
        problem=problem,
        tv_weight=strategy.tv_weight,
        patches=strategy.patches(problem.cells),
        least_radius=least,
        acceptance=settings.acceptance,
        lipschitz=strategy.lipschitz,
        step_time_limit=strategy.step_time_limit,
        monitor=monitor,
    )

    def record(step_radius: float | None) -> str | None:
        state = {"control": point.control, "tracking": point.tracking, "radius": radius}
        state |= {"iterations": iterations, "counts": [search.evaluations, search.failures]}
        return monitor.advance(state, point.objective, radius=step_radius)

    status: str | None
    if (stored := monitor.restored()) is None:
        point, iterations = search.point(start), 0
        radius = max(least, strategy.first_share * largest)
        status = record(None)
    else:
        point = search.point(stored["control"], stored["tracking"])
        iterations, radius, status = stored["iterations"], stored["radius"], None
        search.evaluations, search.failures = stored["counts"]

    details: dict[str, Any] = {}
    while status is None and iterations < settings.max_iterations:
        table = _tabulate(search, strategy, point, radius, largest)
        if not table.accepted:
            status = table.stopped or _verdict(table)
            details["final_radius"] = min(last.radius for last in table.last.values())
            details["last_step_optimal"] = all(last.optimal for last in table.last.values())
            break
        point, best = table.greedy_update()
        iterations += 1
        good = best.reduction >= strategy.expansion * best.proposal.predicted
        radius = min(largest, best.proposal.radius * (strategy.growth if good else 1))
        # An iteration that was cut short is not kept, so a resumed run does it again in full.
        status = table.stopped or record(best.proposal.radius)

    status = status or "iteration_limit"
    details |= {"evaluations": search.evaluations, "failed_evaluations": search.failures}
    message = _MESSAGES[status]
    if search.failures:
        message += f" {search.failures} trial steps were rejected because their solve failed."
    return Outcome(
        point.control, status, message, point.objective, point.tracking, iterations, details=details
    )


def _radius_range(cells: Cells, values: Floats, share: float) -> tuple[float, float]:
    """The length of the shortest step, and a largest radius that lets any cell change."""
    points = values.reshape(len(values), -1)
    if points.shape[1] == 1:
        gaps = np.diff(np.sort(points[:, 0]))
    else:
        gaps = KDTree(points).query(points, k=2)[0][:, 1]
    largest = max(share * cells.volumes.sum() * gaps.mean(), cells.volumes.max() * gaps.max())
    return float(cells.volumes.min() * gaps.min()), float(largest)


def _tabulate(
    search: Search, strategy: Strategy, point: Point, radius: float, largest: float
) -> Tabulation:
    problem, patches = search.problem, range(len(search.patches))
    cost = without_noise(gradient_of(problem, point.control), problem.cells)
    table = Tabulation(search, point, cost)
    table.fill(strategy.finder, dict.fromkeys(patches, radius))
    if not table.accepted and strategy.thorough and radius < largest:
        shortest = dict(table.last)
        table.fill(strategy.finder, dict.fromkeys(patches, largest), above=radius)
        table.last = shortest
    if not table.accepted and strategy.certifier is not None:
        unproven = {patch: last.radius for patch, last in table.last.items() if not last.optimal}
        table.fill(strategy.certifier, unproven)
    return table


def _verdict(table: Tabulation) -> str:
    empty = [last for last in table.last.values() if last.length == 0]
    if not all(last.optimal for last in empty):
        return "no_step_found"
    return "stationary" if len(empty) == len(table.last) else "radius_contracted"
