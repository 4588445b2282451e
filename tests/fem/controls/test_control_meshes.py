import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, HalfspaceIntersection

from helpers.meshes import MESHES, lay, make
from jumpset import Cells, InputError
from jumpset.fem.controls.clipping import clip
from jumpset.fem.meshes import geometry


def on_cells(mesh, projection, control):
    return (projection.matrix @ control)[projection.space.dofmap.list[:, 0]]


@pytest.mark.parametrize(
    ("shape", "cell_type", "cells"),
    [
        ("interval", "simplex", [5]),
        ("rectangle", "quadrilateral", [3, 4]),
        ("box", "hexahedron", [2, 3, 4]),
    ],
)
def test_own_cells_of_a_grid_are_that_grid(shape, cell_type, cells):
    own = lay(make(shape=shape, cell_type=cell_type, cells=cells, upper=2.0), mesh="cells").cells
    grid = Cells.grid(cells, 2.0)
    control = np.random.default_rng(0).random(len(grid))
    assert own.centers == pytest.approx(grid.centers)
    assert own.volumes == pytest.approx(grid.volumes)
    assert own.total_variation(control) == pytest.approx(grid.total_variation(control))


@pytest.mark.parametrize("file", ["plate.msh", "bar.msh"])
def test_the_variation_of_a_region_is_its_interface(file):
    cells = lay(make(file)).cells
    assert cells.total_variation(cells.centers[:, 0] < 0.5) == pytest.approx(1)


@pytest.mark.parametrize("file", ["plate.msh", "bar.msh"])
def test_an_ancestor_is_the_mesh_before_refinement(file):
    coarse, mesh = lay(make(file)).cells, make(file, refinements=1)
    control = np.random.default_rng(0).random(len(coarse))
    nested, overlaid = lay(mesh, ancestor=1), lay(mesh, mesh_file=str(MESHES / file))
    for cells in (nested.cells, overlaid.cells):
        assert cells.volumes == pytest.approx(coarse.volumes)
        assert cells.total_variation(control) == pytest.approx(coarse.total_variation(control))
    assert set(nested.matrix @ control) == set(control)
    assert overlaid.matrix @ control == pytest.approx(nested.matrix @ control, abs=1e-9)


@pytest.mark.parametrize("keys", [{}, {"grid": 3}, {"mesh_file": str(MESHES / "plate.msh")}])
def test_the_control_acts_only_in_its_region(keys):
    mesh = make("plate.msh")
    projection = lay(mesh, region="heater", **keys)
    assert projection.cells.volumes.sum() == pytest.approx(0.5)
    seen = on_cells(mesh, projection, np.ones(len(projection.cells)))
    assert seen == pytest.approx(1.0 * (geometry.midpoints(mesh)[:, 0] < 0.5))


@pytest.mark.parametrize(("file", "across"), [("l-shape.msh", 2), ("fichera.msh", 4)])
@pytest.mark.parametrize("count", [4, 5])
def test_a_grid_is_clipped_to_the_domain(file, across, count):
    mesh = make(file)
    projection, volumes = lay(mesh, grid=count), geometry.cell_measures(mesh)[0]
    cells = projection.cells
    control = np.random.default_rng(0).random(len(cells))
    assert volumes @ on_cells(mesh, projection, control) == pytest.approx(cells.volumes @ control)
    assert cells.volumes @ cells.centers == pytest.approx(volumes @ geometry.midpoints(mesh))
    # One plane crosses the whole domain, and the other the notch.
    assert cells.total_variation(cells.centers[:, 0] < -0.6) == pytest.approx(across)
    assert cells.total_variation(cells.centers[:, 0] > 0.6) == pytest.approx(across - 1)


def test_a_grid_over_a_box_stays_a_grid():
    assert lay(make("bar.msh"), grid=[4, 2, 3]).cells.shape == (4, 2, 3)


@pytest.mark.parametrize("keys", [{"grid": 7}, {"mesh_file": str(MESHES / "l-shape.msh")}])
def test_the_projection_error_falls_with_the_state_mesh(keys):
    strong, weak = [], []
    # With equal remainders by 7, the grid's lines cut the cells alike.
    for count in (30, 58, 121):
        mesh = make(cells=count, lower=-1.0 * ("grid" in keys))
        projection, (volumes, centers) = lay(mesh, **keys), geometry.cell_measures(mesh)
        cells = projection.cells
        control = 1.0 * (np.linalg.norm(cells.centers - 0.5, axis=1) < 0.35)
        seen = on_cells(mesh, projection, control)
        # For a binary control with the mean m on a cell, the L¹ error there is 2 m (1 − m).
        strong.append(volumes @ (2 * seen * (1 - seen)))
        weak.append(
            abs((volumes * seen) @ centers - (cells.volumes * control) @ cells.centers).max()
        )
    assert np.log2(strong[0] / strong[2]) / 2 == pytest.approx(1, abs=0.15)
    assert weak[2] < 0.1 * cells.total_variation(control) / count**2


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_clipping_agrees_with_qhull(seed, dim):
    pair = np.random.default_rng(seed).normal(size=(2, dim + 1, dim))
    pair -= pair.mean(axis=1, keepdims=True)
    faces = [ConvexHull(simplex).equations for simplex in pair]
    common = ConvexHull(HalfspaceIntersection(np.vstack(faces), np.zeros(dim)).intersections)
    first = np.zeros(1, dtype=np.int64)
    share = clip(pair[:1].copy(), -faces[1][None], first, first)[0][0]
    assert share * ConvexHull(pair[0]).volume == pytest.approx(common.volume, rel=1e-7)


@pytest.mark.parametrize(
    "keys", [{"cell_type": "quadrilateral"}, {"shape": "box", "cell_type": "hexahedron"}]
)
def test_vertex_cells_are_the_dual_mesh(keys):
    projection = lay(make(cells=4, **keys), (2,), mesh="vertices")
    cells, dim = projection.cells, projection.space.mesh.topology.dim
    assert cells.volumes == pytest.approx(
        np.where(cells.centers % 1 == 0, 1 / 8, 1 / 4).prod(axis=1)
    )
    assert cells.total_variation(cells.centers[:, 0] > 0.4) == pytest.approx(1)
    points = projection.space.tabulate_dof_coordinates()[:, :dim]
    assert projection.matrix @ cells.centers == pytest.approx(points)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"ancestor": 1}, "mesh.refinements"),
        ({"grid": 4, "mesh": "cells"}, "keep one"),
        ({"grid": [4, 4, 4]}, "each of the 2 axes"),
        ({"grid": 10**6}, "past the limit"),
        ({"region": "nowhere"}, "'heater'"),
        ({"region": []}, "empty"),
        ({"region": "body", "mesh": "vertices"}, "mesh.dx"),
        ({"mesh_file": str(MESHES / "bar.msh")}, "dimension 3"),
    ],
)
def test_refusals(keys, reason):
    # pydantic wraps an InputError in a ValueError of its own.
    with pytest.raises(ValueError, match=reason):
        lay(make("plate.msh"), **keys)


def test_a_control_mesh_elsewhere_is_refused():
    with pytest.raises(InputError, match="does not overlap"):
        lay(make(cells=2, lower=5.0, upper=6.0), mesh_file=str(MESHES / "plate.msh"))
