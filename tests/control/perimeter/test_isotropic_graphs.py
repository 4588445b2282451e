import numpy as np
import pytest
from scipy.spatial import Delaunay

import jumpset
from helpers.perimeters import (
    best_cut,
    irregular_simplices,
    isotropic_simplices,
    radial_error,
    straight_errors,
)
from jumpset import Cells, InputError
from jumpset.control.coarsening import coarsen
from jumpset.control.patches import overlapping_patches
from jumpset.control.perimeter.boxes import isotropic_if_plain
from jumpset.control.perimeter.stencil import stencil


@pytest.mark.parametrize("shape", [(96, 96), (128, 90), (70, 190), (512, 64)])
def test_straight_cuts_cost_their_length_on_grids(shape):
    assert np.abs(straight_errors(isotropic_if_plain(Cells.grid(shape)))).max() < 0.02


@pytest.mark.parametrize("grading", [1.0, 1.6])
def test_straight_and_optimal_cuts_cost_their_length_on_triangles(grading):
    cells = isotropic_simplices(*irregular_simplices(48, grading=grading))
    assert np.abs(straight_errors(cells)).max() < 0.04
    assert abs(radial_error(cells)) < 0.02


@pytest.mark.parametrize("shape", [(64, 64), (24, 24, 24), (32, 24, 16)])
def test_the_best_ball_has_its_true_objective(shape):
    assert abs(radial_error(isotropic_if_plain(Cells.grid(shape)))) < 0.02


def test_the_best_ball_in_tetrahedra():
    assert abs(radial_error(isotropic_simplices(*irregular_simplices(12, 3)))) < 0.05


def test_the_stencil_widens_and_its_error_falls():
    angles, worst = np.linspace(0, np.pi, 1000), []
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    for cells_a_side in (128, 1024, 8192):
        offsets, weights = stencil(np.ones(2), cells_a_side)
        worst.append(np.abs(np.abs(normals @ offsets.T) @ weights - 1).max())
    assert worst[0] < 0.016 and worst[1] < 0.6 * worst[0] and worst[2] < 0.6 * worst[1]


@pytest.mark.parametrize("shape", [(20, 20), (40, 12), (10, 10, 10)])
def test_a_layer_at_the_boundary_costs_as_much_as_any(shape):
    cells = isotropic_if_plain(Cells.grid(shape))
    for axis, count in enumerate(shape):
        costs = [cells.total_variation(cells.centers[:, axis] < k / count) for k in range(1, count)]
        assert costs == pytest.approx([costs[count // 2]] * len(costs), rel=1e-12)


def test_no_cut_is_cheap_at_the_boundary_or_where_sizes_jump():
    """The cheapest cut between the bottom and the top, wherever it likes to run."""
    sizes = np.r_[np.full(8, 4.0), np.full(24, 1.0), np.full(3, 8.0)]
    heights = np.r_[0, sizes.cumsum()] / sizes.sum()
    rows = [np.linspace(0, 1, 1 + round(sizes.sum() / size)) for size in [*sizes, sizes[-1]]]
    points = np.array([(x, y) for row, y in zip(rows, heights, strict=True) for x in row])
    simplices = Delaunay(points).simplices
    cells, corners = isotropic_simplices(points, simplices), points[simplices, 1]
    cost = 100.0 * ((corners > 0.999).sum(axis=1) == 2) - 100.0 * ((corners == 0).sum(axis=1) == 2)
    assert 0.97 < cells.total_variation(best_cut(cells, cost, 1.0)) < 1.02


def test_a_plate_of_one_layer_is_a_plane_grid():
    plate, plane = (isotropic_if_plain(Cells.grid(*a)) for a in [((9, 1, 7), (1, 3, 1)), [(9, 7)]])
    assert np.array_equal(plate.edges, plane.edges)
    assert plate.areas == pytest.approx(3 * plane.areas)


def test_coarse_cells_keep_the_perimeter_and_patches_cover():
    grid = Cells.grid((12, 10))
    for facets in (grid, Cells(grid.volumes, grid.centers, grid.edges, grid.areas)):
        cells = isotropic_if_plain(facets)
        merged = coarsen(cells, 2)
        control = np.random.default_rng(1).integers(3, size=len(merged.cells)).astype(float)
        expected = cells.total_variation(merged.spread(control))
        assert merged.cells.total_variation(control) == pytest.approx(expected)
        assert np.array_equal(merged.parents, coarsen(facets, 2).parents)
        assert set(np.concatenate(overlapping_patches(cells, 4, 0.1))) == set(range(len(cells)))


class Radial:
    convex = True

    def __init__(self, cells):
        self.cells = cells
        self.cost = (np.linalg.norm(cells.centers - 0.5, axis=1) - 0.35) * cells.volumes

    def value(self, control):
        return float(np.vdot(self.gradient(control), control))

    def gradient(self, control):
        return self.cost if control.ndim == 1 else np.outer(self.cost, [0.6, 0.8])


ISOTROPIC = {"values": [0, 1], "tv_weight": 0.015, "perimeter": "isotropic"}


@pytest.mark.parametrize("values", [[0, 1], [[0, 0], [0.6, 0.8]]])
@pytest.mark.parametrize("method", ["slip", "block-slip", "relax", "auto"])
def test_each_method_finds_the_disc(method, values):
    problem, control = Radial(Cells.grid((24, 24))), ISOTROPIC | {"values": values}
    start = np.array(values)[(np.abs(problem.cells.centers - 0.5).max(axis=1) < 0.3) * 1]
    result = jumpset.solve(problem, control=control | {"start": start}, method=method)
    assert result.objective == pytest.approx(-0.0045 * np.pi, rel=0.03)
    again = jumpset.solve(problem, control=control | {"start": result.control}, method="evaluate")
    assert again.objective == pytest.approx(result.objective)
    variation = again.summary["total_variation"]
    assert result.objective == pytest.approx(problem.value(result.control) + 0.015 * variation)


def test_a_budget_gives_the_disc_of_its_area():
    result = jumpset.solve(
        Radial(Cells.grid((32, 32))), control=ISOTROPIC | {"max_mean": 0.2, "start": 1}
    )
    assert 0.19 < result.control.mean() <= 0.2
    circle = 2 * np.sqrt(np.pi * result.control.mean())
    assert result.summary["total_variation"] == pytest.approx(circle, rel=0.02)


def test_it_is_refused_where_it_cannot_apply():
    grid = Cells.grid((4, 4))
    shapeless = Cells(grid.volumes, grid.centers**2, grid.edges, grid.areas)
    with pytest.raises(InputError, match="needs the shapes of the cells"):
        jumpset.solve(Radial(shapeless), control=ISOTROPIC)
    with pytest.raises(InputError, match=r"cannot honour control\.perimeter.*perimeter=facets"):
        jumpset.solve(Radial(grid), control=ISOTROPIC | {"tv_weight": 0}, method="btr")
