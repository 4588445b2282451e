"""A warm bar in a slow flow, with a heater in its left quarter and a cooler on its right end.

Its body is to follow a temperature that rises, falls below zero and rises again.
"""

from ufl import dot, dx, grad, pi, sin

import jumpset


def model(mesh, speed=3.0, steps=128):
    return jumpset.Parabolic(
        mesh,
        operator=lambda y, v: (dot(grad(y), grad(v)) + speed * y.dx(0) * v) * dx,
        switches=[lambda v: 12 * v * mesh.dx("heater"), lambda v: -6 * v * mesh.ds("right")],
        dirichlet={"left": 0.0},
        initial=0.5,
        target=lambda t: 0.3 + 0.6 * sin(1.5 * pi * t),
        norm=lambda error: error**2 * mesh.dx("body"),
        horizon=2.0,
        steps=steps,
    )
