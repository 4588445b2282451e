"""Models in physical units, with laws that are singular at zero, and with tags of their own."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI  # noqa: F401  The DOLFINx wheel needs MPI loaded first.
from ufl import dx, grad, inner

# isort: split
import dolfinx

import jumpset
from jumpset.fem.discretization import discretize
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings


@pytest.fixture(scope="module")
def rod():
    return jumpset.make_mesh(shape="interval", cells=16)


def discretized(*arguments):
    model = jumpset.Stationary(*arguments)
    return discretize(model, np.array([0.0, 1.0]), ControlMeshSettings(), SolverSettings())


def test_the_gradient_does_not_depend_on_the_units_of_the_equation(rod):
    def gradient(unit):
        scale = dolfinx.fem.Constant(rod, unit)
        return discretized(
            rod,
            lambda y, w, v: scale * (0.1 * inner(grad(y), grad(v)) + (y.dx(0) - w) * v) * dx,
            lambda y, w: y * dx,
            {"boundary": 0.0},
        ).gradient(np.ones(16))

    assert gradient(1e-17) == pytest.approx(gradient(1.0), rel=1e-10)


def test_a_conductivity_that_is_infinite_at_zero(rod):
    state = jumpset.Stationary(
        rod,
        lambda y, w, v: inner(grad(y), grad(v)) / y * dx,
        lambda y, w: y * dx,
        {"left": 300.0, "right": 600.0},
    ).state(0.0)
    x = state.function_space.tabulate_dof_coordinates()[:, 0]
    assert state.x.array == pytest.approx(300 * 2**x, rel=1e-4)


def test_radiation_alone_holds_the_temperature(rod):
    """The Jacobian at zero is singular, and that failure must not spoil the next attempt."""
    problem = discretized(
        rod,
        lambda y, w, v: (inner(grad(y), grad(v)) + (5.67e-8 * y**4 - 1000 * w) * v) * dx,
        lambda y, w: y * dx,
    )
    assert problem.value(np.ones(16)) == pytest.approx((1000 / 5.67e-8) ** 0.25)


def tagged(mesh, cells):
    tags = dolfinx.mesh.meshtags(mesh, 1, np.int32(cells), np.ones(len(cells), dtype=np.int32))
    return ufl.Measure("dx", domain=mesh, subdomain_data=tags)


def integral(mesh, objective):
    problem = discretized(mesh, lambda y, w, v: (y - w) * v * dx, lambda y, w: objective(y))
    return problem.value(np.ones(16))


def test_each_measure_keeps_its_own_tags(rod):
    two, three = tagged(rod, [0, 1]), tagged(rod, [1, 2, 3])
    value = integral(rod, lambda y: y * two(1) + 10 * y * three(1) + 100 * y * dx)
    assert value == pytest.approx(2 / 16 + 30 / 16 + 100)


def test_tags_and_named_groups_in_one_form(rod):
    right = dolfinx.mesh.locate_entities_boundary(rod, 0, lambda x: x[0] > 0.5)
    own = ufl.ds(domain=rod, subdomain_data=dolfinx.mesh.meshtags(rod, 0, right, np.int32([1])))
    x = ufl.SpatialCoordinate(rod)[0]
    value = integral(rod, lambda y: (1 + x) * y * own(1) + (1 + x) * y * rod.ds("left"))
    assert value == pytest.approx(3)


def test_tags_that_do_not_fit_are_refused(rod):
    with pytest.raises(jumpset.InputError, match="no number 7"):
        integral(rod, lambda y: y * tagged(rod, [0])(7))
    foreign = tagged(jumpset.make_mesh(shape="interval", cells=4), [0]).subdomain_data()
    with pytest.raises(jumpset.InputError, match="another mesh"):
        integral(rod, lambda y: y * dx(1, subdomain_data=foreign))


def test_a_control_that_only_switches_a_condition_is_refused(rod):
    with pytest.raises(jumpset.InputError, match="only through a condition"):
        discretized(
            rod,
            lambda y, w, v: (y - ufl.conditional(w > 0.5, 2, 1)) * v * dx,
            lambda y, w: (y + w) * dx,
        )
