"""Three heaters in a plate that radiates from its rim and is cooled at its hole.

The temperature is to follow that of a known schedule, which the optimization has to find again.
Temperatures are in units of that of the surroundings.
"""

from dataclasses import replace

import numpy as np
from ufl import dot, dx, grad

import jumpset

#: For each heater, the times at which it goes on and off in turn, as shares of the horizon.
SCHEDULE = ((0.05, 0.35, 0.7), (0.25, 0.6), (0.12, 0.2, 0.5, 0.85))


def model(
    mesh, diffusion=0.15, radiation=0.2, power=40.0, horizon=2.0, steps=100, schedule=SCHEDULE
):
    def residual(y, y_t, w, v, t):
        heaters = enumerate(("left", "middle", "right"))
        return (
            (y_t * v + diffusion * dot(grad(y), grad(v))) * dx
            + radiation * (y**4 - 1) * v * mesh.ds("rim")
            - sum(power * w[k] * v * mesh.dx(name) for k, name in heaters)
        )

    plate = jumpset.Transient(
        mesh, residual, dirichlet={"hole": 1.0}, initial=1.0, horizon=horizon, steps=steps
    )
    target = plate.state(lambda t: [np.searchsorted(times, t / horizon) % 2 for times in schedule])
    return replace(plate, objective=lambda y, w, t: 0.5 * (y - target(t)) ** 2 * dx)
