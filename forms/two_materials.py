"""A cantilever of a stiff material, a soft one and void, in plane stress.

The control has a component for each material, and is zero in the void.
"""

from ufl import SpatialCoordinate, conditional, div, dx, grad, inner, sym

import jumpset


def model(mesh, stiff=1.0, soft=0.3, void=1e-6, poisson=0.3, height=0.5):
    pressure = conditional(abs(SpatialCoordinate(mesh)[1] - height) < 0.1, 5.0, 0.0)

    def work(u):
        return -pressure * u[1] * mesh.ds("right")

    def residual(u, w, v):
        energy = (1 - poisson) * inner(sym(grad(u)), sym(grad(v))) + poisson * div(u) * div(v)
        return (void + stiff * w[0] + soft * w[1]) / (1 - poisson**2) * energy * dx - work(v)

    return jumpset.Stationary(mesh, residual, lambda u, w: work(u), {"left": 0.0}, shape=(2,))
