"""Convection and diffusion with an on/off reaction term, on the unit square.

Equation (30) of Baraldi and Manns, "Domain decomposition for integer optimal control with total
variation regularization". The control that generates the target is the one that gives the paper's
tables: there both cubic terms act on B, while the printed formula has one of them on A.
"""

from ufl import And, SpatialCoordinate, as_vector, conditional, cos, dot, dx, grad, pi, sin

import jumpset


def model(mesh, diffusion=4e-2, reaction=2.0):
    x = SpatialCoordinate(mesh)
    source = sin(2 * pi * (x[0] + x[1])) + 3
    inflow = conditional(abs(x[0] - 0.5) < 0.25, sin(2 * pi * (x[0] - 0.25)), 0.0)

    def problem(wind, target):
        return jumpset.Stationary(
            mesh,
            residual=lambda y, w, v: (
                (
                    diffusion * dot(grad(y), grad(v))
                    + (dot(wind, grad(y)) + reaction * w * y - source) * v
                )
                * dx
            ),
            objective=lambda y, w: 0.5 * (y - target) ** 2 * dx,
            dirichlet={"left": 0.0, "right": 0.0, "bottom": inflow},
        )

    # The target comes from another wind, so that no control can reach it.
    in_corner = And(x[0] < 0.35, x[1] < 0.35)
    generator = conditional(in_corner, 2.5, -4 * (x[0] - 0.35) ** 3 - 6 * (x[1] - 0.35) ** 3)
    target = problem(as_vector([-x[1], 2 * x[0]]), 0.0).state(generator)
    return problem(as_vector([sin(pi * x[0]), cos(2 * pi * x[1])]), target)
