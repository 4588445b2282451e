"""Makes up the readings of source_inversion.py: `python make_sensors.py sensors.csv`.

They come from a mesh that is finer than the run's, and whose cells do not nest in it.
"""

import sys

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from source_inversion import plume
from ufl import Or, SpatialCoordinate, conditional, dx, max_value

import jumpset

SENSORS, CELLS, SEED = 200, 250, 0


def leaks(mesh):
    """A disk and a rectangle."""
    x, y = SpatialCoordinate(mesh)
    in_disk = (x - 0.3) ** 2 + (y - 0.65) ** 2 < 0.14**2
    in_rectangle = max_value(abs(x - 0.58) / 0.18, abs(y - 0.28) / 0.1) < 1
    return conditional(Or(in_disk, in_rectangle), 1.0, 0.0)


def write(path):
    mesh = jumpset.make_mesh(cells=CELLS)
    if mesh.comm.size > 1:
        sys.exit("Run this script on one rank.")
    state = plume(mesh, lambda y, w: y * dx).state(leaks(mesh))
    nodes = state.function_space.tabulate_dof_coordinates()[:, :2]
    random = np.random.default_rng(SEED)
    points = random.uniform(0.02, 0.98, (SENSORS, 2)).round(4)
    exact = LinearNDInterpolator(nodes, state.x.array)(points)
    deviations = 0.002 + 0.02 * np.abs(exact)
    rows = np.column_stack([points, random.normal(exact, deviations), deviations])
    np.savetxt(path, rows, "%.4f", ",", header="x,y,reading,deviation", comments="")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(sys.argv[1])
