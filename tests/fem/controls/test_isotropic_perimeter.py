import meshio
import numpy as np
import pytest

import jumpset
from helpers.meshes import MESHES, lay, make
from helpers.perimeters import best_cut, irregular_simplices, straight_errors
from jumpset import InputError
from jumpset.fem.perimeter import with_isotropic_perimeter


def isotropic(mesh, /, **keys):
    return with_isotropic_perimeter(lay(mesh, **keys)).cells


def from_arrays(path, points, triangles):
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    meshio.Mesh(padded, [("triangle", triangles)]).write(path := path / "mesh.vtu")
    return jumpset.make_mesh(file=str(path))


@pytest.mark.parametrize(
    ("mesh", "keys", "error"),
    [
        ({"cells": 48}, {}, 0.02),
        ({"cells": 48, "cell_type": "quadrilateral"}, {"mesh": "cells"}, 0.02),
        ({"cells": 10}, {"grid": [60, 100]}, 0.02),
        ({"cells": 40}, {"mesh": "cells"}, 0.04),
        ({"cells": [64, 32]}, {"mesh": "cells"}, 0.04),
        ({"cells": 28, "cell_type": "crossed"}, {"mesh": "cells"}, 0.04),
        ({"cells": 48}, {"mesh": "vertices"}, 0.04),
        ({"cells": 32, "refinements": 1}, {"ancestor": 1}, 0.04),
    ],
)
def test_straight_cuts_cost_their_length(mesh, keys, error):
    assert np.abs(straight_errors(isotropic(make(**mesh), **keys))).max() < error


@pytest.mark.parametrize(
    ("cell_type", "keys"),
    [
        ("simplex", {"mesh": "cells"}),
        ("hexahedron", {"mesh": "vertices"}),
        ("simplex", {"grid": 14}),
    ],
)
def test_a_ball_costs_its_area(cell_type, keys):
    cells = isotropic(make(shape="box", cells=10, cell_type=cell_type), **keys)
    ball = np.linalg.norm(cells.centers - [0.51, 0.48, 0.5], axis=1) < 0.37
    area = (36 * np.pi * (cells.volumes @ ball) ** 2) ** (1 / 3)
    assert cells.total_variation(ball) == pytest.approx(area, rel=0.05)


@pytest.mark.parametrize(
    "keys", [{}, {"mesh": "vertices"}, {"grid": 41}, {"mesh_file": str(MESHES / "l-shape.msh")}]
)
def test_the_shortest_cut_through_an_l_shape_ends_in_its_corner(keys):
    cells = isotropic(make("l-shape.msh", refinements=1), **keys)
    x, y = (cells.centers * np.sign(cells.volumes @ cells.centers)).T
    across = x - y
    control = best_cut(cells, 100.0 * (across > 1.1) - 100.0 * (across < -1.1), 1.0)
    assert cells.total_variation(control) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("keys", [{}, {"mesh": "vertices"}, {"grid": 20}, {"grid": 23}])
def test_no_link_crosses_a_slit(tmp_path, keys):
    """The slit runs along y = ½ from the left side to the middle."""
    points = np.indices((25, 25)).reshape(2, -1).T / 24
    firsts = (25 * np.arange(24)[:, None] + np.arange(24)).ravel()
    triangles = np.add.outer(firsts, [[0, 25, 26], [0, 26, 1]]).reshape(-1, 3)
    on_slit = (points[:, 1] == 0.5) & (points[:, 0] < 0.5)
    doubled = on_slit[triangles] & (points[triangles, 1].mean(axis=1, keepdims=True) > 0.5)
    triangles = np.where(doubled, triangles + len(points), triangles)
    cells = isotropic(from_arrays(tmp_path, np.r_[points, points], triangles), **keys)
    cost = 100.0 * (cells.centers[:, 1] > 0.9) - 100.0 * (cells.centers[:, 1] < 0.1)
    control = best_cut(cells, cost, 1.0)
    assert cells.total_variation(control) == pytest.approx(0.5, abs=0.03)
    assert not np.ptp(
        control[cells.edges[(cells.centers[cells.edges, 0] < 0.4).all(axis=1)]], 1
    ).any()


@pytest.mark.parametrize("keys", [{}, {"mesh": "cells"}, {"grid": 32}])
def test_no_link_crosses_a_gap_in_the_region(keys):
    cells = isotropic(make(cells=32), region="x < 0.5 or x > 0.53", **keys)
    assert cells.total_variation(cells.centers[:, 0] < 0.5) == 0
    assert cells.total_variation(cells.centers[:, 1] < 0.5) == pytest.approx(31 / 32, rel=0.02)


def test_a_surface_in_space_is_refused(tmp_path):
    points, triangles = irregular_simplices(3)
    mesh = from_arrays(tmp_path, np.c_[points, points[:, 0] ** 2], triangles)
    with pytest.raises(InputError, match="needs a flat mesh"):
        isotropic(mesh)
