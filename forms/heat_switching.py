"""A rod with one heater, which is to follow the temperature that another schedule gives.

Section 6.1 of Grütering, "Discrete optimal control with dynamic switches: Outer approximation and
Branch-and-bound". The default target is the instance on which the thesis tunes its parameters.
"""

from ufl import SpatialCoordinate, dot, dx, exp, grad, pi, sin

import jumpset

TUNING = tuple(tick / 320 for tick in (27, 79, 128, 135, 145, 180, 255, 316))


def model(mesh, target_times=TUNING, alpha=0.005, steps=320):
    x = SpatialCoordinate(mesh)[0]
    return jumpset.Parabolic(
        mesh,
        operator=lambda y, v: dot(grad(y), grad(v)) * dx,
        switches=[lambda v: (exp(x) * sin(pi * x) + 0.5) * v * dx],
        dirichlet={"boundary": 0.0},
        target_times=[target_times],
        alpha=alpha,
        steps=steps,
        degree=2,
    )
