"""Incompressible flows in Taylor-Hood elements."""

from dolfinx.fem import Constant
from ufl import SpatialCoordinate, as_vector, cos, div, dot, dx, grad, inner, pi, sin, split

import jumpset

TAYLOR_HOOD = {"velocity": ("Lagrange", 2, (2,)), "pressure": ("Lagrange", 1)}


def stokes(y, v, viscosity=1.0):
    (u, p), (z, q) = split(y), split(v)
    return viscosity * inner(grad(u), grad(z)) - p * div(z) - q * div(u)


def channel(mesh, inertia=False, viscosity=0.05, outflow=1.0):
    """Flow from left to right past porous matter. The objective sees the pressure's level."""
    viscosity = Constant(mesh, viscosity)

    def residual(y, w, v):
        u, z = split(y)[0], split(v)[0]
        force = 20 * w * u + dot(grad(u), u) if inertia else 20 * w * u
        return (stokes(y, v, viscosity) + dot(force, z)) * dx

    def objective(y, w):
        u, p = split(y)
        return ((u[0] - 2 * SpatialCoordinate(mesh)[1] ** 2) ** 2 + 0.01 * (p - 1) ** 2) * dx

    def profile(peak):
        return {"velocity": lambda x: (4 * peak * x[1] * (1 - x[1]), 0)}

    walls = (
        {"boundary": {"velocity": (0, 0)}}
        if outflow is not None
        else {side: {"velocity": (0, 0)} for side in ("top", "bottom")}
    )
    walls["left"] = profile(1.0)
    if outflow is not None:
        walls["right"] = profile(outflow)
    return jumpset.Stationary(mesh, residual, objective, walls, element=TAYLOR_HOOD)


def stirred(mesh):
    """A closed box with a force where w is 1. Its state is affine in the control."""
    x = SpatialCoordinate(mesh)
    wanted = 0.002 * as_vector([sin(pi * x[0]) * cos(pi * x[1]), -cos(pi * x[0]) * sin(pi * x[1])])

    def objective(y, w):
        miss = split(y)[0] - wanted
        return 1e6 * inner(miss, miss) * dx

    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (stokes(y, v) - w * split(v)[0][1]) * dx,
        objective,
        {"boundary": {"velocity": (0, 0)}},
        element=TAYLOR_HOOD,
    )
