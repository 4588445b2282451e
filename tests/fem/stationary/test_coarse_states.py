from dataclasses import replace

import numpy as np
import pytest
from dolfinx.fem import Constant, assemble_scalar, form
from ufl import SpatialCoordinate, dx, grad, inner

import jumpset
from helpers.running import ROOT
from jumpset.control.coarsening import coarsen
from jumpset.fem.discretization import discretize
from jumpset.fem.stationary import coarse_state
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.methods import levels
from jumpset.settings import SolverSettings
from jumpset.study.outputs.run_journal import RunJournal

METHODS = {
    "slip": {"control": {"values": [0, 1], "tv_weight": 1e-4}, "method": {"name": "slip"}},
    "grid": {"control": {"values": [0, 1], "tv_weight": 1e-4, "grid": 8}},
    "relax": {"control": {"values": [0, 1]}, "method": {"name": "relax"}},
    "budget": {"control": {"values": [0, 1], "max_mean": 0.2}, "method": {"name": "relax"}},
}


@pytest.fixture(autouse=True)
def small_meshes_count_as_large(monkeypatch):
    monkeypatch.setattr(coarse_state, "_WORTH_COARSENING", 0)
    monkeypatch.setattr(coarse_state, "_FEWEST_UNKNOWNS", 10)
    monkeypatch.setattr(levels, "_MOST_CELLS_AT_FIRST", 100)


def model(mesh, strength=1.0):
    x, gain = SpatialCoordinate(mesh), Constant(mesh, strength)
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (0.01 * inner(grad(y), grad(v)) + (y - gain * w) * v) * dx,
        lambda y, w: (y - 3 * x[0] * x[1] + 0.5) ** 2 * dx,
    )


def problem_on(mesh, **control_mesh):
    settings = ControlMeshSettings(**control_mesh)
    return discretize(model(mesh), np.arange(2.0), settings, SolverSettings(), describe=model)


def stages(result):
    return {row["stage"] for row in result.summary["history"]}


@pytest.mark.parametrize("fine", [{"cells": 16}, {"cells": 8, "refinements": 1}])
def test_the_cheap_problem_is_the_model_on_the_coarser_grid(fine):
    problem, direct = problem_on(jumpset.make_mesh(**fine)), problem_on(jumpset.make_mesh(cells=4))
    merged = coarsen(problem.cells, problem.cells.shape[0] // 4)
    cheap = problem.with_coarser_state(merged.cells, merged.parents)
    control = np.random.default_rng(0).random(16)
    assert cheap.value(control) == pytest.approx(direct.value(control), rel=1e-12)
    assert cheap.gradient(control) == pytest.approx(direct.gradient(control), rel=1e-10)


def test_a_refined_file_goes_back_to_its_own_cells_and_no_further():
    file = str(ROOT / "meshes" / "l-shape.msh")
    problem = problem_on(jumpset.make_mesh(file=file, refinements=1), ancestor=1)
    direct = problem_on(jumpset.make_mesh(file=file))
    cheap = problem.with_coarser_state(problem.cells, np.arange(len(problem.cells)))
    control = np.random.default_rng(0).random(len(problem.cells))
    assert cheap.value(control) == pytest.approx(direct.value(control), rel=1e-12)
    merged = coarsen(direct.cells, 2)
    assert direct.with_coarser_state(merged.cells, merged.parents) is None


@pytest.mark.parametrize("cells", [32, 27])
@pytest.mark.parametrize("name", METHODS)
def test_coarse_states_end_as_well_and_report_the_real_objective(name, cells):
    mesh = jumpset.make_mesh(cells=cells)
    quick = jumpset.solve(model, mesh=mesh, **METHODS[name])
    plain = jumpset.solve(model(mesh), **METHODS[name])
    assert any("coarse state" in stage for stage in stages(quick))
    assert quick.objective < 1.001 * plain.objective
    assert (
        quick.summary.get("lower_bound") is None or quick.summary["lower_bound"] <= plain.objective
    )
    real = problem_on(mesh, grid=METHODS[name]["control"].get("grid"))
    assert quick.summary["tracking"] == pytest.approx(real.value(quick.control), rel=1e-11)


@pytest.mark.parametrize("name", ["slip", "grid", "relax"])
def test_a_model_that_is_wrong_or_fails_on_other_meshes_is_solved_on_its_own(name):
    mesh = jumpset.make_mesh(cells=16)
    # A relaxation may begin elsewhere, so it agrees only to its gap.
    keys = METHODS[name] | ({"method": {"name": name, "gap": 1e-9}} if name == "relax" else {})
    plain = jumpset.solve(model(mesh), **keys)
    for describe in (
        lambda given: model(given, 1.0 if given is mesh else 0.05),
        lambda given: model(given, 1.0 / (given is mesh)),
    ):
        found = jumpset.solve(describe, mesh=mesh, **keys)
        assert found.objective == pytest.approx(plain.objective, rel=1e-9)


@pytest.mark.parametrize("name", METHODS)
def test_a_stop_on_a_coarse_state_is_truthful_and_resumes(name, tmp_path, monkeypatch):
    mesh = jumpset.make_mesh(cells=32)
    whole = jumpset.solve(model, mesh=mesh, **METHODS[name])
    with monkeypatch.context() as patch:

        def interrupt(journal, row):
            journal.interrupted = len(journal.history) >= 3

        patch.setattr(RunJournal, "show", interrupt)
        cut = jumpset.solve(model, mesh=mesh, out=tmp_path, **METHODS[name])
    assert cut.status == "interrupted" and all("coarse state" in stage for stage in stages(cut))
    real = problem_on(mesh, grid=METHODS[name]["control"].get("grid"))
    assert cut.summary["tracking"] == pytest.approx(real.value(cut.control), rel=1e-11)
    resumed = jumpset.solve(model, mesh=mesh, out=tmp_path, resume=True, **METHODS[name])
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-9)


def test_a_problem_that_is_not_convex_follows_only_a_close_coarse_model():
    mesh = jumpset.make_mesh(cells=16)

    def describe(given):
        return replace(model(given, 1.0 if given is mesh else 0.8), convex=False)

    found = jumpset.solve(describe, mesh=mesh, **METHODS["slip"])
    plain = jumpset.solve(describe(mesh), **METHODS["slip"])
    assert stages(plain) < stages(found)
    assert np.array_equal(found.control, plain.control)


@pytest.mark.parametrize(
    "table",
    [
        {"cells": 16, "cell_type": "crossed"},
        {"cells": 16, "cell_type": "quadrilateral"},
        {"shape": "box", "cells": 8},
        {"file": str(ROOT / "meshes" / "l-shape.msh"), "refinements": 2},
    ],
)
def test_a_source_keeps_its_first_moments_on_a_coarser_state_mesh(table):
    problem = problem_on(jumpset.make_mesh(**table))
    cells = problem.cells
    cheap = problem.with_coarser_state(cells, np.arange(len(cells)))
    assert 4 * cheap.state_dofs < problem.state_dofs
    control, direction = np.random.default_rng(0).random((2, len(cells))) ** 4
    slope = (cheap.value(control + direction) - cheap.value(control - direction)) / 2
    assert cheap.gradient(control) @ direction == pytest.approx(slope, rel=1e-9)
    field, x = cheap.equation.control, SpatialCoordinate(cheap.model.mesh)
    for axis, centers in enumerate(cells.centers.T):
        moment = assemble_scalar(form(field * (1 + x[axis]) * dx))
        assert moment == pytest.approx(cells.volumes @ (control * (1 + centers)), rel=1e-10)


def test_a_coefficient_gets_no_state_mesh_that_is_coarser_than_its_cells():
    def describe(mesh):
        return replace(model(mesh), residual=lambda y, w, v: ((1 + w) * y - 1) * v * dx)

    mesh, values = jumpset.make_mesh(cells=16), np.arange(2.0)
    settings = ControlMeshSettings(), SolverSettings()
    problem = discretize(describe(mesh), values, *settings, describe=describe)
    assert problem.with_coarser_state(problem.cells, np.arange(256)) is None
