"""Cooling, nothing or heating in each cell, so that a body's temperature follows a pattern.

The boundary "left" is held at zero, the rest is insulated, and heat is lost everywhere.
"""

from ufl import SpatialCoordinate, cos, dot, dx, grad, sin

import jumpset


def model(mesh, conductivity=1e-2, amplitude=1.0):
    x = SpatialCoordinate(mesh)
    target = amplitude * sin(4 * x[0]) * cos(4 * x[1])
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (conductivity * dot(grad(y), grad(v)) + (y - w) * v) * dx,
        objective=lambda y, w: 0.5 * (y - target) ** 2 * dx,
        dirichlet={"left": 0.0},
    )
