"""The stiffest bracket that carries a pin's load to a wall, in linear elasticity.

The sleeve around the pin is solid, and lies outside `control.region`.
"""

from ufl import as_vector, div, dot, dx, grad, inner, sym

import jumpset


def model(mesh, poisson=0.3, void=1e-6, traction=(0.0, 0.0, -1.0), fixed="wall", loaded="pin"):
    shear, lame = 0.5 / (1 + poisson), poisson / (1 + poisson) / (1 - 2 * poisson)

    def work(u):
        return dot(as_vector(traction), u) * mesh.ds(loaded)

    def residual(u, w, v):
        energy = 2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
        return (void + (1 - void) * w) * energy * dx + energy * mesh.dx("sleeve") - work(v)

    return jumpset.Stationary(mesh, residual, lambda u, w: work(u), {fixed: 0.0}, shape=(3,))
