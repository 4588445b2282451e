"""A conductor that drains an evenly heated plate to its two cold sides."""

from ufl import dot, dx, grad

import jumpset


def model(mesh, insulator=1e-3, cold=("left", "top")):
    def conductivity(w):
        return insulator + (1 - insulator) * w

    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (conductivity(w) * dot(grad(y), grad(v)) - v) * dx,
        objective=lambda y, w: y * dx,
        dirichlet=dict.fromkeys(cold, 0.0),
    )
