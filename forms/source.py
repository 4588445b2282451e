"""Placing a source so that its smoothed image tracks a pattern, on any mesh.

The boundary conditions are natural, so the mesh needs no groups. Lengths are measured in units
of the mesh's largest extent, and the objective scales like an interface, so the same settings
suit a mesh of any size.
"""

import math

import numpy as np
from dolfinx.fem import Constant
from ufl import SpatialCoordinate, cos, dx, grad, inner, pi

import jumpset


def model(mesh, diffusion=2e-3):
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    # As constants, these let all meshes share the compiled forms.
    center, size = Constant(mesh, (lower + upper) / 2), Constant(mesh, max(upper - lower))
    position = (SpatialCoordinate(mesh) - center) / size
    target = 0.5 + 0.5 * math.prod(cos(2 * pi * x) for x in position)
    spread = diffusion * size**2
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (spread * inner(grad(y), grad(v)) + (y - w) * v) * dx,
        objective=lambda y, w: 0.5 / size * (y - target) ** 2 * dx(degree=4),
        convex=True,
    )
