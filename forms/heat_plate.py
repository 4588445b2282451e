"""A plate that loses heat, with heaters in its left quarter, its hole and its right edge.

They are to follow a warm band that sweeps from left to right and back.
"""

from ufl import SpatialCoordinate, cos, dot, dx, exp, grad, pi

import jumpset


def model(mesh, diffusion=0.5, loss=6.0, steps=128):
    x = SpatialCoordinate(mesh)[0]
    return jumpset.Parabolic(
        mesh,
        operator=lambda y, v: (diffusion * dot(grad(y), grad(v)) + loss * y * v) * dx,
        switches=[
            lambda v: 10 * v * mesh.dx("heater"),
            lambda v: 3 * v * mesh.ds("hole"),
            lambda v: 3 * v * mesh.ds("right"),
        ],
        target=lambda t: exp(-2 * (x - 1 + cos(2 * pi * t)) ** 2),
        steps=steps,
    )
