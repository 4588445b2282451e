"""Models on the unit square or cube whose exact objective is known, for the control w = 1."""

import math

import numpy as np

import jumpset.fem  # Loads MPI, which DOLFINx needs first.

# isort: split
import dolfinx
import ufl
from ufl import cos, div, dx, grad, inner, pi, sin


def _bump(mesh):
    return math.prod(sin(pi * x) for x in ufl.SpatialCoordinate(mesh))


def poisson(mesh, degree=1):
    """The state is a product of sines, and J = ½ ∫ (y + 1)²."""
    dim = mesh.topology.dim
    source = dim * pi**2 * _bump(mesh)
    model = jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: inner(grad(y), grad(v)) * dx - w * source * v * dx,
        objective=lambda y, w: 0.5 * (y + 1) ** 2 * dx,
        dirichlet={"boundary": 0.0},
        degree=degree,
    )
    return model, 0.5 * (0.5**dim + 2 * (2 / math.pi) ** dim + 1)


def semilinear(mesh):
    """−Δy + 10 y³ = f with the same state, and J = ∫ y⁴."""
    dim, exact = mesh.topology.dim, _bump(mesh)
    source = dim * pi**2 * exact + 10 * exact**3
    model = jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (inner(grad(y), grad(v)) + (10 * y**3 - w * source) * v) * dx,
        objective=lambda y, w: y**4 * dx,
        dirichlet={"boundary": 0.0},
    )
    return model, (3 / 8) ** dim


def convected(mesh):
    """Convection, with Dirichlet values that the mesh cannot represent, and J = ∫ y."""
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.exp(x[0] + 2 * x[1])
    source = -div(grad(exact)) + 5 * exact.dx(0)
    model = jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (inner(grad(y), grad(v)) + (5 * y.dx(0) - w * source) * v) * dx,
        objective=lambda y, w: y * dx,
        dirichlet={"boundary": exact},
    )
    return model, (math.e - 1) * (math.e**2 - 1) / 2


def rough_data(mesh):
    """As `poisson`, with an interpolated source and target and a one-point rule for J."""
    dim = mesh.topology.dim
    bump = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    bump.interpolate(lambda x: np.sin(np.pi * x[:dim]).prod(axis=0))
    model = jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (inner(grad(y), grad(v)) - w * dim * pi**2 * bump * v) * dx,
        objective=lambda y, w: 0.5 * (y + bump) ** 2 * dx(degree=1),
        dirichlet={"boundary": 0.0},
    )
    return model, 2 * 0.5**dim


def stokes(mesh, inertia=0.0):
    """A Taylor-Hood flow in a closed box, and J = ½ ∫ |u|² + ½ ∫ (p + 1)² with ∫ p = 0."""
    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    a, b = pi * x[0], pi * x[1]
    flow = ufl.as_vector([sin(a) * cos(b), -cos(a) * sin(b), 0][:dim])
    # The flow's own inertia is a gradient, so a shear is added.
    flow += ufl.as_vector([ufl.exp(x[1]), 0, 0][:dim])
    pressure = cos(a) * cos(b)
    force = grad(pressure) - div(grad(flow))
    if inertia:
        force += inertia * grad(flow) * flow

    def residual(y, w, v):
        (u, p), (z, q) = ufl.split(y), ufl.split(v)
        terms = inner(grad(u), grad(z)) - p * div(z) - q * div(u) - w * inner(force, z)
        return (terms + inertia * inner(grad(u) * u, z) if inertia else terms) * dx

    def objective(y, w):
        u, p = ufl.split(y)
        return 0.5 * (inner(u, u) + (p + 1) ** 2) * dx

    element = {"u": ("Lagrange", 2, (dim,)), "p": ("Lagrange", 1)}
    model = jumpset.Stationary(
        mesh, residual, objective, {"boundary": {"u": flow}}, element=element
    )
    crossed = -4 * (math.e + 1) / (math.pi * (1 + math.pi**2))
    return model, 0.5 * (0.5 + (math.e**2 - 1) / 2 + crossed + 1.25)


def navier_stokes(mesh):
    return stokes(mesh, inertia=20.0)
