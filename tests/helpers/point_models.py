"""Models with sensors, point loads and supports."""

import numpy as np
from dolfinx.fem import Constant
from ufl import SpatialCoordinate, div, dot, dx, exp, grad, inner, ln, pi, sin, sqrt, sym

import jumpset
from jumpset.fem.discretization import discretize
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.settings import SolverSettings

#: Among them a vertex, and a line of points on facets that any partition must cross.
SENSORS = np.vstack(
    [np.random.default_rng(0).random((30, 2)), [(0.5, 0.5)], [(t, t) for t in np.arange(17) / 16]]
)
SOURCE, PROBE = (0.31, 0.27), (0.77, 0.69)


def reduced(model):
    return discretize(model, np.arange(2.0), ControlMeshSettings(), SolverSettings())


def sensed(mesh, weights=1.0):
    """For w = 1 the state is sin(πx) sin(πy), and the objective `SENSED`."""
    x, sensors = SpatialCoordinate(mesh), jumpset.Points(mesh, SENSORS)
    source = 2 * pi**2 * sin(pi * x[0]) * sin(pi * x[1])
    weight = sensors.values(np.broadcast_to(weights, len(sensors)))
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (dot(grad(y), grad(v)) - w * source * v) * dx,
        lambda y, w: weight * (y - sensors.values(2 + SENSORS[:, 0])) ** 2 * sensors,
        {"boundary": 0.0},
    )


SENSED = np.sum((np.sin(np.pi * SENSORS).prod(axis=1) - 2 - SENSORS[:, 0]) ** 2)


def green(mesh):
    """For w = 1 the state is the fundamental solution, and the objective `GREEN`."""
    source, probe = jumpset.Points(mesh, SOURCE), jumpset.Points(mesh, PROBE)
    x = SpatialCoordinate(mesh)
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: dot(grad(y), grad(v)) * dx - w * v * source,
        lambda y, w: y * probe,
        {"boundary": -ln((x[0] - SOURCE[0]) ** 2 + (x[1] - SOURCE[1]) ** 2) / (4 * pi)},
    )


GREEN = -np.log(np.linalg.norm(np.subtract(SOURCE, PROBE))) / (2 * np.pi)


def nonlinear(mesh):
    """Sinks at points that depend on state and control, and a robust misfit."""
    sensors, sinks = jumpset.Points(mesh, SENSORS), jumpset.Points(mesh, SENSORS[25:35])
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (dot(grad(y), grad(v)) - 9 * w * v) * dx + (1 + w) * exp(y) * v * sinks,
        lambda y, w: sqrt(1 + (y - sensors.values(SENSORS[:, 1])) ** 2) * sensors + y * w * dx,
        {"boundary": 0.0},
    )


def beam(mesh):
    """Half of a simply supported beam on the unit square, with a load at its middle."""
    load, force = jumpset.Points(mesh, (0, 1)), Constant(mesh, (0.0, -1.0))

    def residual(u, w, v):
        energy = inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)
        return (0.1 + w) * energy * dx - dot(force, v) * load

    supports = {"left": (0, None), jumpset.Points(mesh, (1, 0)): (None, 0)}
    return jumpset.Stationary(
        mesh, residual, lambda u, w: dot(force, u) * load, supports, shape=(2,)
    )
