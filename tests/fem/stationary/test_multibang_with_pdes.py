import json

import numpy as np
import pytest
from ufl import SpatialCoordinate, dx, grad, inner, pi, sin

import jumpset
from helpers import multibang_oracles as oracle
from helpers.running import run_cli
from jumpset.control.multibang.blocks import apply_blocks
from jumpset.fem.discretization import discretize
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings

VALUES = np.array([-40.0, 0.0, 15.0, 40.0])


def drift(mesh, reaction=lambda y, w: 0 * y, extra=lambda y, w: 0):
    """Not symmetric, and with Dirichlet values that are not zero."""
    x = SpatialCoordinate(mesh)
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (inner(grad(y), grad(v)) + (5 * y.dx(0) + reaction(y, w) - w) * v) * dx,
        lambda y, w: (0.5 * (y - sin(2 * pi * x[0])) ** 2 + extra(y, w)) * dx,
        {"boundary": 0.25},
    )


def discretized(model, **control_mesh):
    return discretize(model, VALUES, ControlMeshSettings(**control_mesh), SolverSettings())


@pytest.mark.parametrize("control_mesh", [{}, {"mesh": "cells"}, {"mesh": "vertices"}, {"grid": 5}])
def test_coupled_system_solves_the_reduced_one(control_mesh):
    problem = discretized(drift(jumpset.make_mesh(cells=6)), **control_mesh)
    rng, count = np.random.default_rng(0), len(problem.cells)
    system, scales = problem.newton_system(), 1e-5 * problem.cells.volumes
    for _ in range(2):
        projectors, residual = rng.integers(0, 2, (count, 1, 1)) * 1.0, rng.normal(size=(count, 1))
        step = system.solve(projectors, scales, residual)
        action = problem.hessian_action(np.zeros(count), step[:, 0]) / scales
        assert step + apply_blocks(projectors, action[:, None]) == pytest.approx(residual, abs=1e-9)


def test_other_problems_have_no_coupled_system():
    mesh = jumpset.make_mesh(cells=6)
    assert discretized(drift(mesh, reaction=lambda y, w: y**3)).newton_system() is None
    assert discretized(drift(mesh, extra=lambda y, w: w**2)).newton_system() is None
    assert discretized(drift(jumpset.make_mesh(cells=24)), grid=1).newton_system() is None


def solve(model, **method):
    control = {"values": VALUES.tolist(), "cost_weight": 1e-5}
    return jumpset.solve(model, control=control, method={"name": "multibang"} | method)


@pytest.mark.parametrize(("solver", "used"), [("direct", "coupled"), ("krylov", "krylov")])
def test_linear_pde_equals_a_qp_solver(solver, used):
    model = drift(jumpset.make_mesh(cells=6))
    result, problem = solve(model, newton_solver=solver), discretized(model)
    zero = np.zeros(36)
    slope = problem.gradient(zero)
    curvatures, axes = np.linalg.eigh([problem.gradient(unit) - slope for unit in np.eye(36)])
    kept = curvatures > 1e-10 * curvatures.max()
    roots, axes = np.sqrt(curvatures[kept]), axes[:, kept]
    target = -(slope @ axes) / roots
    data = (axes * roots).T, target, problem.cells.volumes, VALUES, 0.5e-5 * VALUES**2
    best = oracle.least_squares_optimum(*data) + problem.value(zero) - 0.5 * target @ target
    assert result.objective == pytest.approx(best, rel=1e-8)
    assert list(result.summary["newton_solves"]) == [used]


def test_nonlinear_pde_ends_at_a_stationary_point_in_few_steps():
    model = drift(jumpset.make_mesh(cells=6), reaction=lambda y, w: 10 * y**3)
    result, problem = solve(model, gamma_min=1e-6), discretized(model)
    duals = -problem.gradient(result.control) / problem.cells.volumes
    costs, gamma = 0.5e-5 * VALUES**2, result.summary["gamma"]
    best = [oracle.regularized_map(VALUES, costs, dual, gamma) for dual in duals]
    assert result.control == pytest.approx(np.array(best), abs=1e-5)
    assert max(level["newton_steps"] for level in result.summary["continuation"]) <= 6


def test_elasticity_matches_the_authors_program():
    summary = jumpset.run("elasticity").summary
    found = [summary["continuation"][k]["tracking"] for k in (13, 23, 39)]
    assert found == pytest.approx([0.058543, 0.042485, 0.042471], rel=1e-3)
    assert abs(summary["off_values"] - 68) <= 10
    assert summary["lower_bound"] == pytest.approx(summary["objective"], rel=1e-8)


def test_elasticity_on_two_ranks(tmp_path):
    settings = {
        "mesh.cells": 8,
        "model.target": "deadload",
        "model.noise": 0.01,
        "control.cost_weight": 1e-5,
        "method.gamma_factor": 0.1,
    }
    flags = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    summary = run_cli("elasticity", tmp_path, *flags, "method.newton_solver=direct", ranks=2)
    serial = jumpset.run("elasticity", settings)
    assert summary["objective"] == pytest.approx(serial.objective, rel=1e-9)
    assert summary["off_values"] == serial.summary["off_values"]
    assert "deformed body" in (tmp_path / "report.html").read_text()


def test_elastic_body_in_3d(tmp_path):
    settings = {"mesh.refinements": 0, "method.gamma_factor": 0.2}
    summary = jumpset.run("elasticity-3d", settings, out=tmp_path).summary
    assert summary["lower_bound"] == pytest.approx(summary["objective"], rel=1e-7)
    assert summary["off_values"] < summary["control_cells"] / 3


def test_inside_the_adaptive_loop():
    settings = {"mesh.cells": 4, "method.gamma_factor": 0.1, "method.gamma_min": 1e-6}
    adaptive = settings | {"adapt.strategy": "dwr", "adapt.max_dofs": 400}
    first, *_, last = jumpset.run("elasticity", adaptive).summary["levels"]
    fine = jumpset.run("elasticity", settings | {"mesh.cells": 32}).objective
    assert abs(last["objective"] - fine) < abs(first["objective"] - fine) / 3
