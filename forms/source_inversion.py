"""Finding where a pollutant leaks into a current, from noisy readings of its concentration.

The water comes in clean on the left. Each misfit counts in units of its sensor's standard
deviation, so the true source has an objective near half the number of sensors.
"""

from ufl import SpatialCoordinate, as_vector, dot, dx, grad, pi, sin

import jumpset


def plume(mesh, objective, diffusion=0.03):
    current = as_vector([1.0, 0.4 * sin(2 * pi * SpatialCoordinate(mesh)[0])])
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (
            (diffusion * dot(grad(y), grad(v)) + (dot(current, grad(y)) - w) * v) * dx
        ),
        objective=objective,
        dirichlet={"left": 0.0},
    )


def model(mesh, sensor_file, diffusion=0.03):
    table = jumpset.read_table(sensor_file)
    sensors = jumpset.Points(mesh, table.points)
    reading, deviation = sensors.values(table["reading"]), sensors.values(table["deviation"])
    return plume(mesh, lambda y, w: 0.5 * ((y - reading) / deviation) ** 2 * sensors, diffusion)
