"""The adaptive loop: optimize, estimate, mark, refine, and start again from the last control."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.switching.switched_problem import SwitchedProblem
from jumpset.errors import InputError, SolveError
from jumpset.fem.controls.control_mesh import control_projection
from jumpset.fem.discretization import discretize, varies_in_space
from jumpset.fem.estimates.dwr import (
    Estimate,
    free_memory,
)
from jumpset.fem.estimates.elements import richer_element
from jumpset.fem.estimates.estimators import Description, estimator_for
from jumpset.fem.estimates.localization import in_proportion
from jumpset.fem.estimates.marking import control_cells_to_split, promised_decrease
from jumpset.fem.estimates.mesh_levels import Level, Marks, count_unknowns
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.meshes.refinement import refines_locally
from jumpset.fem.output.mesh_pictures import mesh_picture
from jumpset.fem.perimeter import with_isotropic_perimeter
from jumpset.fem.stationary.description import Stationary
from jumpset.fem.stationary.reduced_problem import StationaryProblem
from jumpset.fem.transient.description import Transient
from jumpset.fem.transient.layouts import InSpace
from jumpset.fem.transient.parabolic import Parabolic
from jumpset.fem.transient.reduced_problem import PlacementProblem
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.methods.monitor import STOP_MESSAGES, Monitor, State
from jumpset.methods.outcome import Outcome
from jumpset.problem import Problem, state_dofs
from jumpset.settings import SolverSettings
from jumpset.study.adapt_outcome import ended, finish, left_out
from jumpset.study.inputs.adapt_settings import AdaptSettings

type Optimize = Callable[[Problem, Floats | None, Monitor], Outcome]

#: A level is worth its solves only if there is room for this many times the unknowns.
_LEAST_GROWTH = 1.15
_MOST_ATTEMPTS = 8


@dataclass(frozen=True, kw_only=True)
class Task:
    """What stays the same on every level."""

    describe: Callable[[Mesh], Any]
    values: Floats
    tv_weight: float
    isotropic: bool = False
    control_mesh: ControlMeshSettings
    solver: SolverSettings
    optimize: Optimize
    start: Callable[[Cells], Floats | None]


def adapt(task: Task, mesh: Mesh, settings: AdaptSettings, monitor: Monitor) -> Outcome:
    """Optimize on ever finer meshes. Returns the outcome of the last level."""
    values, control_mesh = task.values, task.control_mesh
    build = partial(_described, task.describe)
    model = build(mesh)
    _check_start(model, settings, control_mesh)
    projection = None
    if varies_in_space(model):
        projection = control_projection(model.mesh, control_mesh, values.shape[1:])
    level = Level(model.mesh, projection, control_mesh)
    pictures = {"First state mesh": mesh_picture(level.mesh)}
    record = _Record(dict(monitor.restored() or {"levels": []}))
    control, index = None, 0
    estimator = estimator_for(model, projection, build)
    while True:
        stage = f"level {index}"
        # After a resume, the levels that have marks are only refined again, and not solved.
        if (marks := record.marks(index)) is not None:
            outcome = monitor.stage(stage, _lost)
            fine = level.refined_mesh(marks)
        else:
            model = model if index == 0 else build(level.mesh)
            problem: Any = _problem(task, model, level)
            problem, outcome = _optimized(task, problem, control, stage, monitor)
            if outcome.status in STOP_MESSAGES:
                return finish(
                    outcome, problem, level, record.rows[:index], pictures, is_listed=False
                )
            estimate = estimator.estimate(problem, outcome.control)
            gains = None
            if settings.refine_control and level.labels is not None:
                gains = promised_decrease(
                    problem, level.labels, outcome.control, values, task.tv_weight
                )
            failure = None
            if _is_within_tolerance(estimate, gains, settings):
                try:
                    correction = estimator.check(problem, outcome.control, estimate)
                    estimate = _checked(level.mesh, correction, estimate, settings)
                except SolveError as error:
                    monitor.note(f"The check on a finer mesh failed. {error}")
                    failure = "unconfirmed"
            row = _row(problem, outcome, estimate, gains)
            record = record.with_row(index, row)
            figures = {key: row[key] for key in ("state_dofs", "control_cells", "error_estimate")}
            stop = monitor.advance(record.state, outcome.objective, **figures) or failure
            step = stop or _refinement(level, model, estimate, gains, index, settings)
            if isinstance(step, str):
                caveat = left_out(level, gains, isinstance(model, Stationary))
                last = ended(outcome, step, row["error_estimate"], caveat)
                return finish(last, problem, level, record.rows, pictures)
            marks, fine = step
            record = record.with_marks(index, marks)
            monitor.journal.seconds["pde"] += problem.pde_seconds
            monitor.keep(record.state)
            del problem
            free_memory(level.mesh)
        level, parents = level.next(fine, marks)
        control, index = outcome.control[parents], index + 1


@dataclass(frozen=True)
class _Record:
    """The finished levels and the marks that followed them, as a checkpoint holds them."""

    state: State

    @property
    def rows(self) -> list[dict[str, Any]]:
        return list(self.state["levels"])

    def marks(self, index: int) -> Marks | None:
        if (split := self.state.get(f"control_cells_{index}")) is None:
            return None
        return Marks(self.state[f"state_cells_{index}"], split)

    def with_row(self, index: int, row: dict[str, Any]) -> "_Record":
        return _Record(self.state | {"levels": [*self.rows[:index], row]})

    def with_marks(self, index: int, marks: Marks) -> "_Record":
        return _Record(
            self.state | {f"{name}_{index}": cells for name, cells in vars(marks).items()}
        )


def _lost(monitor: Monitor) -> Outcome:
    raise InputError(f"The checkpoint lacks the control of {monitor.path}. Start the run afresh.")


def _problem(task: Task, model: Description, level: Level) -> Problem:
    if (projection := level.projection) is None:
        return discretize(model, task.values, task.control_mesh, task.solver)
    if task.isotropic:
        projection = with_isotropic_perimeter(projection)
    if isinstance(model, Transient):
        return PlacementProblem(model, InSpace(projection), task.solver)
    assert isinstance(model, Stationary)
    return StationaryProblem(model, projection, task.solver)


def _optimized(
    task: Task, problem: Problem, start: Floats | None, stage: str, monitor: Monitor
) -> tuple[Problem, Outcome]:
    """The outcome of one level, and the problem that its control belongs to."""
    if not isinstance(problem, SwitchedProblem):
        start = task.start(problem.cells) if start is None else start
        return problem, monitor.stage(stage, partial(task.optimize, problem, start))

    # A method may choose its own time grid. So each level starts afresh, and a resume needs it.
    def with_grid(monitor: Monitor) -> Outcome:
        outcome = task.optimize(problem, task.start(problem.cells), monitor)
        own = outcome.problem if isinstance(outcome.problem, SwitchedProblem) else problem
        return replace(outcome, details=outcome.details | {"grid": own.grid})

    outcome = monitor.stage(stage, with_grid)
    details = dict(outcome.details)
    on_grid = problem.on_grid(details.pop("grid"))
    return outcome.problem or on_grid, replace(outcome, details=details)


def _described(describe: Callable[[Mesh], Any], mesh: Mesh) -> Description:
    model = describe(mesh)
    if not isinstance(model, Stationary | Transient | Parabolic):
        raise InputError(
            "Adaptive refinement needs a jumpset.Stationary, Transient or Parabolic model, not "
            f'{type(model).__name__}. Set adapt.strategy = "none".'
        )
    if model.mesh.ufl_domain() != mesh.ufl_domain():
        raise InputError("Adaptive refinement needs a model that is built on the mesh it is given.")
    return model


def _check_start(model: Description, settings: AdaptSettings, control: ControlMeshSettings) -> None:
    if control.mesh == "vertices" and not settings.refine_control:
        raise InputError(
            "A control on vertices is refined with the state mesh. "
            "Remove adapt.refine_control = false, or choose another control mesh."
        )
    if settings.strategy == "dwr" and not refines_locally(model.mesh):
        raise InputError(
            f"Cells of type {model.mesh.topology.cell_name()} cannot be refined locally without "
            'hanging nodes. Use triangles or tetrahedra, or set adapt.strategy = "uniform".'
        )
    # An element that cannot be enriched is refused before the first optimization.
    richer_element(model.finite_element)
    if (unknowns := _unknowns(model, model.mesh)) > settings.max_dofs:
        raise InputError(
            f"The first mesh has {unknowns:,} state unknowns, more than adapt.max_dofs = "
            f"{settings.max_dofs:,}. Raise that, or start from a coarser mesh."
        )


def _unknowns(model: Description, mesh: Mesh, halved: bool = False) -> int:
    return count_unknowns(mesh, model.finite_element, halved)


def _row(
    problem: Problem, outcome: Outcome, estimate: Estimate, gains: Floats | None
) -> dict[str, Any]:
    return {
        "state_dofs": state_dofs(problem),
        "control_cells": len(problem.cells),
        "objective": float(outcome.objective),
        "tracking": float(outcome.tracking),
        "error_estimate": abs(estimate.correction),
        "correction": estimate.correction,
        "promised_decrease": None if gains is None else float(gains.sum()),
        "iterations": int(outcome.iterations),
        "status": outcome.status,
    }


def _is_within_tolerance(estimate: Estimate, gains: Floats | None, settings: AdaptSettings) -> bool:
    largest = max(abs(estimate.correction), 0.0 if gains is None else gains.sum())
    return settings.tolerance is not None and largest <= settings.tolerance


def _checked(
    mesh: Mesh, correction: float, estimate: Estimate, settings: AdaptSettings
) -> Estimate:
    """`estimate`, or the `correction` that a finer mesh shows if that is beyond the tolerance."""
    if _is_within_tolerance(replace(estimate, correction=correction), None, settings):
        return estimate
    # What no indicator saw may lie anywhere.
    missed = correction - estimate.correction
    shares = in_proportion(mesh, missed, 0 * estimate.indicators)
    return Estimate(correction, estimate.indicators + shares)


def _refinement(
    level: Level,
    model: Description,
    estimate: Estimate,
    gains: Floats | None,
    index: int,
    settings: AdaptSettings,
) -> tuple[Marks, Mesh] | str:
    """The next marks and their mesh, or the status with which the loop ends."""
    if _is_within_tolerance(estimate, gains, settings):
        return "tolerance_met"
    if index + 1 >= settings.max_levels:
        return "max_levels"
    split = control_cells_to_split(gains, abs(estimate.correction))
    if settings.strategy == "uniform":
        if _unknowns(model, level.mesh, halved=True) > settings.max_dofs:
            return "max_dofs"
        marks = Marks(None, split)
        return marks, level.refined_mesh(marks)
    priorities = level.cell_priorities(estimate.indicators, gains)
    present, fraction = _unknowns(model, level.mesh), settings.fraction
    for _ in range(_MOST_ATTEMPTS if present * _LEAST_GROWTH <= settings.max_dofs else 0):
        marks = Marks(marked := level.mark(priorities, fraction), split)
        if len(marked) == len(split) == 0:
            return "nothing_to_refine"
        fine = level.refined_mesh(marks)
        if (unknowns := _unknowns(model, fine)) <= settings.max_dofs:
            return marks, fine
        # Mark less, so that the last level comes close to the limit.
        fraction *= 0.95 * ((settings.max_dofs - present) / (unknowns - present)) ** 0.75
    return "max_dofs"
