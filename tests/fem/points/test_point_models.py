"""Sensors, loads and supports in whole models."""

import sys

import numpy as np
import pytest

import jumpset
from helpers import point_models as models
from helpers.meshes import make
from helpers.point_models import reduced
from helpers.running import SCRIPTS, launch, run_script
from jumpset.fem.estimates.dwr import estimate_error
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.refinement import refine
from jumpset.study.inputs.bundled import copy_run
from jumpset.study.taylor import check_gradient

# isort: split
import ufl


@pytest.mark.parametrize("describe", [models.sensed, models.nonlinear, models.beam])
def test_gradient_and_hessian(describe):
    problem = reduced(describe(make(cells=6)))
    assert check_gradient(problem, np.arange(2.0)).rates[-1] == pytest.approx(2, abs=0.02)
    control, direction = np.random.default_rng(0).random((2, len(problem.cells)))
    ahead, behind = (problem.gradient(control + step * direction) for step in (1e-4, -1e-4))
    action = problem.hessian_action(control, direction)
    assert action == pytest.approx((ahead - behind) / 2e-4, abs=1e-5 * np.abs(action).max())


def test_the_sparse_newton_system_holds_the_sensors():
    problem = reduced(models.sensed(make(cells=4)))
    ones, residual = np.ones(len(problem.cells)), np.linspace(1, 2, len(problem.cells))
    step = problem.newton_system().solve(ones[:, None, None], ones, residual[:, None]).ravel()
    assert step + problem.hessian_action(ones, step) == pytest.approx(residual)


def test_convexity_is_proven_only_for_weights_that_are_not_negative():
    mesh, weights = make(cells=4), np.arange(len(models.SENSORS), dtype=float)
    assert reduced(models.sensed(mesh, weights)).convex
    assert not reduced(models.sensed(mesh, weights - 0.5)).convex


@pytest.mark.parametrize(
    ("describe", "exact"), [(models.sensed, models.SENSED), (models.green, models.GREEN)]
)
def test_the_estimate_is_close_to_the_true_error(describe, exact):
    mesh = make(cells=8)
    for _ in range(2):
        mesh = refine(mesh)
        problem = reduced(describe(mesh))
        control = np.ones(len(problem.cells))
        error = exact - problem.value(control)
        assert abs(error) < 0.003 * exact
        assert estimate_error(problem, control, describe).correction == pytest.approx(error, 0.1)


def test_the_largest_indicators_lie_at_the_points():
    problem = reduced(models.green(mesh := make(cells=16)))
    estimate = estimate_error(problem, np.ones(len(problem.cells)), models.green)
    largest = geometry.midpoints(mesh)[np.argsort(-np.abs(estimate.indicators))[:10]]
    distances = np.linalg.norm(largest[:, None] - [models.SOURCE, models.PROBE], axis=2)
    assert distances.min(axis=1).max() < 2 / 16


def rod(mesh, support=(0.25,)):
    load, probes = jumpset.Points(mesh, 0.75), jumpset.Points(mesh, [0.1, 0.6, 0.9])
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (1 + w) * y.dx(0) * v.dx(0) * ufl.dx - 4 * v * load,
        lambda y, w: y * probes,
        {jumpset.Points(mesh, support): 1.0},
        degree=2,
    )


def test_a_rod_that_is_held_and_pulled_inside():
    problem = reduced(rod(make(shape="interval", cells=4)))
    assert problem.value(np.ones(4)) == pytest.approx(1 + (1 + 2 * 0.35) + (1 + 2 * 0.5))


def test_a_support_must_be_a_vertex():
    with pytest.raises(jumpset.InputError, match=r"\(0.3\) is none. Move it, say to \(0.25\)"):
        reduced(rod(make(shape="interval", cells=4), 0.3))


def test_a_roller_fixes_one_unknown():
    mesh = make(cells=6)
    state = models.beam(mesh).state(1.0)
    at, moves = state.function_space.tabulate_dof_coordinates(), state.x.array.reshape(-1, 2)
    assert at[moves[:, 1] == 0, :2] == pytest.approx(np.array([[1, 0]]))
    assert np.array_equal(moves[:, 0] == 0, at[:, 0] < 1e-9)


def test_the_bundled_inversion_finds_its_leaks_from_a_copy(tmp_path):
    run = copy_run("source-inversion", tmp_path)
    assert launch([sys.executable, "make_sensors.py", "again.csv"], cwd=tmp_path).returncode == 0
    stored, again = (
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1)
        for name in ("sensors.csv", "again.csv")
    )
    assert stored.shape == (200, 4)
    assert stored == pytest.approx(again, abs=1.01e-4)
    result = jumpset.run(run, {"mesh.cells": 24})
    x, y = result.centers.T
    leaks = (np.hypot(x - 0.3, y - 0.65) < 0.14) | (abs(x - 0.58) < 0.18) & (abs(y - 0.28) < 0.1)
    assert np.sum(leaks & (result.control == 1)) > 0.75 * np.sum(leaks | (result.control == 1))


def test_two_ranks_agree_with_one():
    one, two = (run_script(SCRIPTS / "point_figures.py", ranks=ranks) for ranks in (1, 2))
    assert two["figures"] == pytest.approx(one["figures"], rel=1e-7)
    assert two["error"] == one["error"]
