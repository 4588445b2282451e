"""Heating a domain with a re-entrant corner towards a given temperature.

The boundary "notch", which holds the corner, is kept at zero and the rest is insulated. State
and adjoint are both singular there. The runs `l-shape` and `fichera` use this model.
"""

from ufl import SpatialCoordinate, dx, grad, inner

import jumpset


def model(mesh, level=1.0, slope=3.0):
    x = SpatialCoordinate(mesh)
    target = level + slope * x[1]
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (inner(grad(y), grad(v)) - w * v) * dx,
        objective=lambda y, w: 0.5 * (y - target) ** 2 * dx,
        dirichlet={"notch": 0.0},
    )
