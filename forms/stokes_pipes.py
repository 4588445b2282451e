"""Pipes that join two inlets to two outlets with the least loss of power; 1 stands for fluid.

The double pipe of Borrvall and Petersson, "Topology optimization of fluids in Stokes flow".
"""

import numpy as np
from ufl import div, dot, dx, grad, inner, split

import jumpset


def model(mesh, wall=2.5e4, fluid=2.5e-4, q=0.1, heights=(0.25, 0.75), width=1 / 6):
    def friction(w):
        return wall + (fluid - wall) * w * (1 + q) / (w + q)

    def through_ends(x):
        jets = (np.maximum(1 - (2 * (x[1] - height) / width) ** 2, 0) for height in heights)
        return sum(jets), 0.0

    def residual(y, w, test):
        (u, p), (v, r) = split(y), split(test)
        return (inner(grad(u), grad(v)) + friction(w) * dot(u, v) - p * div(v) - r * div(u)) * dx

    def power(y, w):
        u, _ = split(y)
        return 0.5 * (inner(grad(u), grad(u)) + friction(w) * dot(u, u)) * dx

    return jumpset.Stationary(
        mesh,
        residual,
        power,
        dirichlet={"boundary": {"velocity": through_ends}},
        element={"velocity": ("Lagrange", 2, (2,)), "pressure": ("Lagrange", 1)},
    )
