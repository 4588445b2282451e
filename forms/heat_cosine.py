"""A rod with one heater, which is to follow the positive half-waves of a cosine.

Section 6.2.2 of Grütering, "Discrete optimal control with dynamic switches: Outer approximation and
Branch-and-bound".
"""

from ufl import SpatialCoordinate, cos, dot, dx, exp, grad, max_value, pi, sin

import jumpset


def model(mesh, alpha=0.01, steps=320):
    x = SpatialCoordinate(mesh)[0]
    return jumpset.Parabolic(
        mesh,
        operator=lambda y, v: dot(grad(y), grad(v)) * dx,
        switches=[lambda v: exp(x) * sin(pi * x) * v * dx],
        dirichlet={"boundary": 0.0},
        target=lambda t: max_value(cos(4 * pi * t), 0) * sin(pi * x) / 6,
        alpha=alpha,
        steps=steps,
        degree=2,
    )
