"""An on/off source in a reaction-diffusion equation, on the square (0, 2)².

Problem (6.2) of Manns, Hahn, Kirches, Leyffer and Sager, "On convergence of binary trust-region
steepest descent". The target is interpolated into P1, which gives the paper's tables.
"""

import numpy as np
from dolfinx import fem
from ufl import dot, dx, grad

import jumpset


def wanted(x):
    across, up = x[0] - 1, x[1] - 1
    return 0.25 * np.sin(3 * across * up) ** 2 * (abs(across) + abs(up))


def model(mesh, diffusion=1e-2):
    target = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    target.interpolate(wanted)
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (diffusion * dot(grad(y), grad(v)) + (y - w) * v) * dx,
        objective=lambda y, w: 0.5 * (y - target) ** 2 * dx,
        dirichlet={"boundary": 0.0},
    )
