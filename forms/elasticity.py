"""A body force that brings a clamped elastic body, in 2D or 3D, to a target displacement.

Clason, Tameling and Wirth, "Convex relaxation of discrete vector-valued optimization problems",
7.2. Their figures come from 65×65 vertices, not 129×129, and from the target (R − I)(x − c) with
a turn R of 30° counterclockwise, not the printed one. The load is integrated at the vertices, so
that the force at a vertex answers to the adjoint at that vertex alone, as theirs does.
"""

import numpy as np
import ufl
from ufl import div, dx, grad, inner, sym

import jumpset

TARGETS = ("rotation", "deadload")


def model(
    mesh,
    target="rotation",
    angle=30.0,
    center=(0.5, 1.0),
    load=(-15 / 32, 0.0),
    loaded="top",
    noise=0.0,
    seed=0,
    young=20.0,
    poisson=0.3,
    clamped="bottom",
):
    """The target is a "rotation" by `angle` degrees about `center` in the x-y plane, or the
    displacement under the "deadload" `load` on the boundary `loaded`. `noise` is the standard
    deviation of a random field that is added to it.
    """
    dim = mesh.geometry.dim
    target = str(target).lower()
    if dim == 1:
        raise jumpset.InputError("An elastic body needs a 2D or 3D mesh.")
    if target not in TARGETS:
        raise jumpset.InputError(f"model.target must be one of {TARGETS}, not {target!r}.")
    if not (young > 0 and -1 < poisson < 0.5):
        raise jumpset.InputError("model.young must be positive, and model.poisson in (-1, 0.5).")
    if np.shape(center) != (2,) or np.shape(load) not in ((2,), (dim,)):
        raise jumpset.InputError("model.center must list x and y, and model.load be a force.")
    shear = young / (2 * (1 + poisson))
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))

    def body(force, measure, objective):
        def residual(y, w, v):
            stiffness = 2 * shear * inner(sym(grad(y)), sym(grad(v))) + lame * div(y) * div(v)
            return stiffness * dx - inner(force(w), v) * measure

        return jumpset.Stationary(mesh, residual, objective, {clamped: 0.0}, shape=(dim,))

    def force(w):
        if w.ufl_shape != (dim,):
            raise jumpset.InputError(f"control.values must be forces with {dim} components.")
        return w

    def tracking(y, w):
        miss = y - wanted
        return 0.5 * inner(miss, miss) * dx

    x = ufl.SpatialCoordinate(mesh)
    if target == "rotation":
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        turn = np.zeros((dim, dim))
        turn[:2, :2] = [[cos - 1, -sin], [sin, cos - 1]]
        wanted = ufl.as_matrix(turn.tolist()) * (x - ufl.as_vector([*center, 0.0][:dim]))
    else:
        wanted = body(force, mesh.ds(loaded), tracking).state([*load, 0.0][:dim])
    if noise:
        wanted = wanted + noise * white_noise(mesh, seed)
    return body(force, dx(scheme="vertex", degree=1), tracking)


def white_noise(mesh, seed, period=129, spacing=1 / 64):
    """Standard normal vectors on a fixed lattice, so that no partition of the mesh changes them."""
    from dolfinx import fem

    dim = mesh.geometry.dim
    lattice = np.random.default_rng(seed).standard_normal((dim, *[period] * dim))
    field = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (dim,))))
    field.interpolate(
        lambda x: lattice[:, *np.floor(x[:dim] / spacing + 0.49).astype(int) % period]
    )
    field.x.scatter_forward()
    return field
