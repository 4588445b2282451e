"""Jumps inside cells and forms that depend on the cell size, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad

import jumpset
from helpers.estimates import error_and_estimate
from helpers.meshes import make
from jumpset.fem.meshes import geometry

# isort: split
import ufl
from dolfinx.fem import Constant, Function, functionspace
from ufl import conditional, dot, ds, dx, grad, inner


def adapted(describe, mesh, **settings):
    adapt = {"strategy": "dwr", "refine_control": False} | settings
    return jumpset.solve(describe, mesh, control={"values": [0, 1], "start": 1}, adapt=adapt)


def at_one(mesh, residual, objective, dirichlet):
    """A model whose best control is 1 everywhere."""
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: residual(y, v),
        lambda y, w: objective(y) + (1 - w) * dx,
        dirichlet,
    )


def layers(seed):
    """A coefficient, a source and a weight that jump across three parallel, slanted lines."""
    random = np.random.default_rng(seed)
    slope, contrast = random.uniform(0.02, 1) ** 2, 10 ** random.uniform(-2, 2)
    numbers = [slope, contrast, *random.uniform(0.15, 0.85, 3)]

    def state(s, contrast, bend, kink, where):
        def potential(s):
            return s + where(s > kink, s - kink, 0) ** 2

        beyond = potential(bend) + (potential(s) - potential(bend)) / contrast
        return where(s < bend, potential(s), beyond)

    def describe(mesh):
        slope, contrast, bend, kink, start = (Constant(mesh, number) for number in numbers)
        x = ufl.SpatialCoordinate(mesh)
        s = x[0] + slope * x[1]
        k, source = conditional(s < bend, 1, contrast), conditional(s > kink, -2 - 2 * slope**2, 0)
        return at_one(
            mesh,
            lambda y, v: (k * inner(grad(y), grad(v)) - source * v) * dx,
            lambda y: conditional(s > start, y, 0) * dx,
            {"boundary": state(s, contrast, bend, kink, conditional)},
        )

    def along_line(s):
        length = min(1, s / slope) - max(0, (s - 1) / slope)
        return length * state(s, *numbers[1:4], np.where)

    breaks = [slope, 1, *numbers[2:4]]
    return describe, quad(along_line, numbers[4], 1 + slope, points=breaks, epsabs=1e-12)[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_tolerance_is_met_truly_for_random_jumps(seed):
    describe, exact = layers(seed)
    mesh = make(cells=5 + seed)
    error, estimate = error_and_estimate(describe, exact, mesh)
    assert estimate.correction == pytest.approx(error, rel=0.02)
    tolerance = abs(error) / 4
    result = adapted(describe, mesh, tolerance=tolerance, max_dofs=5000)
    assert result.status == "tolerance_met"
    assert abs(result.objective - exact) <= 1.02 * tolerance


def bar(coefficient):
    """A unit flux along x, so that the objective is the mean of 1 / coefficient."""
    return lambda mesh: at_one(
        mesh,
        lambda y, v: coefficient(mesh) * inner(grad(y), grad(v)) * dx - v * mesh.ds("right"),
        lambda y: y * mesh.ds("right"),
        {"left": 0.0},
    )


def strip(middle, radius, value):
    def coefficient(mesh):
        distance = abs(ufl.SpatialCoordinate(mesh)[0] - Constant(mesh, middle))
        return conditional(distance < Constant(mesh, radius), Constant(mesh, value), 1)

    return bar(coefficient), 1 + 2 * radius * (1 / value - 1)


@pytest.mark.parametrize(
    ("radius", "value", "keys"),
    [
        (0.2501, 100.0, {}),
        (0.26, 0.001, {}),
        (0.2501, 100.0, {"cell_type": "quadrilateral"}),
        (0.2501, 0.01, {"shape": "box", "cells": [8, 2, 2]}),
    ],
)
def test_a_sliver_between_quadrature_points_is_seen_and_marked(radius, value, keys):
    mesh = make(**{"cells": 8} | keys)
    error, estimate = error_and_estimate(*strip(0.5, radius, value), mesh)
    assert estimate.correction == pytest.approx(error, rel=1e-4)
    is_cut = np.abs(np.abs(geometry.midpoints(mesh)[:, 0] - 0.5) - 5 / 16) < 1 / 16
    assert np.abs(estimate.indicators[is_cut]).sum() == pytest.approx(abs(error), rel=0.2)
    assert np.abs(estimate.indicators[~is_cut]).sum() < 0.01 * abs(error)


def test_a_strip_that_passes_between_all_vertices():
    error, estimate = error_and_estimate(*strip(0.52, 1e-4, 0.001), make(cells=8))
    assert estimate.correction == pytest.approx(error, rel=1e-4) == 0.1998


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_a_disk_of_another_material(radius):
    """The field inside a disk in a uniform field is uniform. The small one lies in one cell."""

    def describe(mesh):
        x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.47, 0.53])
        square, limit = dot(x, x), Constant(mesh, radius**2)
        return at_one(
            mesh,
            lambda y, v: conditional(square < limit, 9, 1) * inner(grad(y), grad(v)) * dx,
            lambda y: conditional(square < limit, y.dx(0), 0) * dx,
            {"boundary": x[0] * (1 - 0.8 * limit / ufl.max_value(square, limit))},
        )

    error, estimate = error_and_estimate(describe, 0.2 * np.pi * radius**2, make(cells=10))
    assert estimate.correction == pytest.approx(error, rel=0.05)


def by_cell(values):
    def coefficient(mesh):
        function = Function(functionspace(mesh, ("DG", 0)))
        function.interpolate(lambda x: values(x[0]))
        return function

    return bar(coefficient)


@pytest.mark.parametrize("place", [0.5004, 0.51, 0.57])
def test_a_jump_in_data_given_by_cell(place):
    describe = by_cell(lambda x: np.where(x < place, 1, 100))
    error, estimate = error_and_estimate(describe, place + (1 - place) / 100, make(cells=8))
    assert 0.5 < estimate.correction / error < 2


def test_a_finer_mesh_overrules_an_estimate_that_sees_nothing():
    """For its sampled coefficient the discrete state is exact."""
    describe, exact, mesh = by_cell(lambda x: 1 + x), np.log(2), make(shape="interval", cells=16)
    error, estimate = error_and_estimate(describe, exact, mesh)
    assert abs(estimate.correction) < 1e-6 * error
    result = adapted(describe, mesh, tolerance=error / 20)
    assert 1 < result.summary["levels"][0]["correction"] / error < 2
    assert result.status == "tolerance_met"
    assert abs(result.objective - exact) <= error / 20


def upwinded(size, diffusion=0.002):
    def describe(mesh):
        return at_one(
            mesh,
            lambda y, v: (
                ((diffusion + size(mesh) / 2) * y.dx(0) * v.dx(0) + (y.dx(0) - 1) * v) * dx
            ),
            lambda y: y * dx,
            {"boundary": 0.0},
        )

    return describe, 0.5 - diffusion


def largest_cell(mesh):
    return Constant(mesh, geometry.cell_measures(mesh)[0].max())


@pytest.mark.parametrize("size", [ufl.CellDiameter, largest_cell])
def test_artificial_diffusion(size):
    describe, exact = upwinded(size)
    mesh = make(shape="interval", cells=16)
    error, estimate = error_and_estimate(describe, exact, mesh)
    assert estimate.correction == pytest.approx(error, rel=0.05)
    result = adapted(describe, mesh, tolerance=1e-3)
    assert result.status == "tolerance_met"
    assert 2e-4 < abs(result.objective - exact) <= 1.05e-3


@pytest.mark.parametrize("consistent", [0.0, 1.0])
def test_a_penalty_with_and_without_nitsches_terms(consistent):
    def describe(mesh):
        x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        exact, switch = ufl.exp(x[0] + x[1]), Constant(mesh, consistent)

        def residual(y, v):
            nitsche = dot(grad(y), n) * v + dot(grad(v), n) * (y - exact)
            penalty = 30 / ufl.CellDiameter(mesh) * (y - exact) * v
            return (inner(grad(y), grad(v)) + 2 * exact * v) * dx + (
                penalty - switch * nitsche
            ) * ds

        return at_one(mesh, residual, lambda y: y * dx, {})

    error, estimate = error_and_estimate(describe, (np.e - 1) ** 2, make(cells=12))
    assert estimate.correction == pytest.approx(error, rel=0.02)


def test_a_check_that_fails_keeps_the_result_without_the_claim(monkeypatch):
    def fail(*arguments):
        raise jumpset.SolveError("No solution.")

    monkeypatch.setattr("jumpset.fem.estimates.estimators.checked_correction", fail)
    result = adapted(upwinded(ufl.CellDiameter)[0], make(shape="interval", cells=16), tolerance=1)
    assert result.status == "unconfirmed"
    assert len(result.control) == 16
