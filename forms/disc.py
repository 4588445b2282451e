"""A tracking problem on (0, 2)² whose optimal control is known: the disc of radius ½ at (1, 1).

After the exact-solution test of Schiemann and Manns. For the weight 1e-3 of the true perimeter, the
optimum has the total variation π and the objective 3.174776e-3.
"""

from ufl import SpatialCoordinate, conditional, div, dot, dx, grad, max_value, sqrt

import jumpset

VISCOSITY, TV_WEIGHT = 1e-2, 1e-3
INNER, OUTER = 1 / 32, 31 / 32


def model(mesh):
    x = SpatialCoordinate(mesh)
    r = sqrt((x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 1e-30)
    # The field ψ(r) e_r, with ψ = (bump / peak)⁴, certifies the circle, and gives the adjoint.
    bump, peak = max_value((r - INNER) * (OUTER - r), 0), ((OUTER - INNER) / 2) ** 2
    adjoint = -TV_WEIGHT * (4 * bump**3 * (INNER + OUTER - 2 * r) + bump**4 / r) / peak**4
    state = -2 * (x[0] * (2 - x[0]) * x[1] * (2 - x[1])) ** 2
    source = -VISCOSITY * div(grad(state)) + state - conditional(r <= 0.5, 1.0, 0.0)
    target = state + VISCOSITY * div(grad(adjoint)) - adjoint
    measure = dx(degree=6)
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (
            (VISCOSITY * dot(grad(y), grad(v)) + (y - w) * v) * dx - source * v * measure
        ),
        objective=lambda y, w: 0.5 * (y - target) ** 2 * measure,
        dirichlet={"boundary": 0.0},
    )
