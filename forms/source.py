"""Placing a source so that its smoothed image tracks a pattern, on any mesh.

The boundary conditions are natural, so the mesh needs no groups. Lengths are measured in units
of the mesh's largest extent, and the objective scales like an interface, so the same settings
suit a mesh of any size.
"""

import numpy as np
from dolfinx.fem import Constant
from mpi4py import MPI
from ufl import SpatialCoordinate, cos, dx, grad, inner

import jumpset


def model(mesh, diffusion=1e-2):
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = np.array([mesh.comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in nodes.T])
    upper = np.array([mesh.comm.allreduce(x.max(initial=-np.inf), MPI.MAX) for x in nodes.T])
    # As constants, these let all meshes share the compiled forms.
    size = Constant(mesh, max(upper - lower))
    start = Constant(mesh, lower)
    waves = Constant(mesh, 2 * np.pi / np.maximum(upper - lower, 1e-9 * size.value))
    target = 0.5 - sum(
        cos(k * x) for k, x in zip(waves, SpatialCoordinate(mesh) - start, strict=True)
    )
    spread = diffusion * size**2
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (spread * inner(grad(y), grad(v)) + (y - w) * v) * dx,
        objective=lambda y, w: 0.5 / size * (y - target) ** 2 * dx(degree=4),
        convex=True,
    )
