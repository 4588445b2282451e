"""Impedance tomography: find a conducting inclusion from four experiments on the boundary.

The data are the states of a box with the corners `lower` and `upper`.
"""

from ufl import And, FacetNormal, SpatialCoordinate, as_vector, conditional, ds, dx, grad, inner

import jumpset


def model(mesh, contrast=5.0, lower=(6 / 32, 14 / 32), upper=(18 / 32, 24 / 32)):
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    a, b = 2 * x[0] - 1, 2 * x[1] - 1
    currents = as_vector([n[0], n[1], a * n[0] - b * n[1], b * n[0] + a * n[1]])

    def residual(y, w, v):
        conduction = (1 + (contrast - 1) * w) * inner(grad(y), grad(v)) * dx
        return conduction + inner(0.01 * y - currents, v) * ds

    def problem(data):
        return jumpset.Stationary(
            mesh, residual, lambda y, w: 0.5 * inner(y - data, y - data) * ds, shape=(4,)
        )

    within = [And(lower[axis] < x[axis], x[axis] < upper[axis]) for axis in range(2)]
    return problem(problem(None).state(conditional(And(*within), 1.0, 0.0)))
