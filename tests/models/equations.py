"""One model for each kind of equation that jumpset must differentiate, and some that fail."""

from ufl import (
    Identity,
    SpatialCoordinate,
    as_vector,
    div,
    dx,
    exp,
    grad,
    inner,
    ln,
    sin,
    sqrt,
    sym,
)

import jumpset


def model(mesh, kind="linear"):
    x = SpatialCoordinate(mesh)
    target = 0.4 * sin(3 * x[0] + 0.3) * sin(2 * x[1] + 0.1)

    def tracking(y, w):
        return 0.5 * (y - target) ** 2 * dx

    def source(y, w, v):
        return (0.02 * inner(grad(y), grad(v)) + y * v - w * v) * dx

    def stress(y):
        return 2 * sym(grad(y)) + div(y) * Identity(2)

    if kind == "linear":
        return jumpset.Stationary(mesh, source, tracking)
    if kind == "bilinear":
        return jumpset.Stationary(
            mesh,
            lambda y, w, v: (
                ((0.1 + w) * inner(grad(y), grad(v)) + (y.dx(0) - 1) * v) * dx
                + (y - x[0]) * v * mesh.ds("top")
            ),
            lambda y, w: tracking(y, w) + 1e-3 * w * y * dx,
            {"left": x[1] / 3},
            degree=2,
        )
    if kind == "semilinear":
        return jumpset.Stationary(
            mesh,
            lambda y, w, v: source(y, w, v) + (exp(y) - 1) * v * dx,
            lambda y, w: sqrt(1 + (y - target) ** 2) * dx,
            {"boundary": 0.1},
        )
    if kind == "vector":
        return jumpset.Stationary(
            mesh,
            lambda y, w, v: ((1 + w) * inner(stress(y), grad(v)) - w * v[1]) * dx,
            lambda y, w: inner(y - as_vector([0, target]), y - as_vector([0, target])) * dx,
            {"left": (0.0, 0.0), "right": (0.01, None)},
            shape=(2,),
        )
    if kind == "singular":
        return jumpset.Stationary(
            mesh, lambda y, w, v: (inner(grad(y), grad(v)) - (1 + w) * v) * dx, tracking
        )
    if kind == "not-finite":
        return jumpset.Stationary(mesh, source, lambda y, w: ln(y - 100) * dx)
    if kind == "unsolvable":
        # The Bratu equation has no solution for a factor above 6.81.
        return jumpset.Stationary(
            mesh,
            lambda y, w, v: (inner(grad(y), grad(v)) - (20 + w) * exp(y) * v) * dx,
            tracking,
            {"boundary": 0.0},
        )
    if kind == "explosive":
        return jumpset.Stationary(
            mesh,
            lambda y, w, v: (inner(grad(y), grad(v)) - 60 * w * exp(y) * v) * dx,
            lambda y, w: -y * dx,
            {"boundary": 0.0},
        )
    if kind == "one-rank" and mesh.comm.rank == mesh.comm.size - 1:
        raise KeyError("only here")
    return jumpset.Stationary(mesh, source, tracking)
