from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from jumpset.control.cells import Cells
from jumpset.control.coarsening import coarsen
from jumpset.control.ordering import hilbert_order
from jumpset.control.patches import overlapping_patches


def scattered(count, dimension):
    random = np.random.default_rng(count)
    points = random.random((count, dimension))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    edges = np.column_stack([np.repeat(np.arange(count), np.diff(starts)), neighbours])
    edges = edges[edges[:, 0] < edges[:, 1]]
    return Cells(random.uniform(1, 3, count), points, edges, random.uniform(1, 2, len(edges)))


MESHES = {
    "line": Cells.grid(101),
    "grid": Cells.grid((12, 8), (3, 1)),
    "odd grid": Cells.grid((7, 5, 3)),
    "flat grid": Cells.grid((1, 40)),
    "2D graph": scattered(300, 2),
    "3D graph": scattered(200, 3),
    "islands": Cells(np.ones(30), np.arange(30.0), np.arange(20).reshape(-1, 2), np.ones(10)),
}
every_mesh = pytest.mark.parametrize("cells", MESHES.values(), ids=MESHES)


@pytest.mark.parametrize("as_graph", [False, True])
@pytest.mark.parametrize("shape", [(16,), (2, 2), (16, 16), (8, 8, 8)])
def test_the_curve_moves_to_a_neighbour_and_fills_each_block_in_turn(shape, as_graph):
    cells = Cells.grid(shape)
    order = hilbert_order(replace(cells, shape=None) if as_graph else cells)
    positions = np.column_stack(np.unravel_index(order, shape))
    assert (np.abs(np.diff(positions, axis=0)).sum(axis=1) == 1).all()
    assert (np.ptp(positions.reshape(-1, 2 ** len(shape), len(shape)), axis=1) == 1).all()


@every_mesh
def test_the_curve_visits_each_cell_once(cells):
    assert sorted(hilbert_order(cells)) == list(range(len(cells)))


def test_the_curve_is_short_on_scattered_points():
    cells = scattered(4000, 2)
    length = np.linalg.norm(np.diff(cells.centers[hilbert_order(cells)], axis=0), axis=1).sum()
    assert length < 1.2 * np.sqrt(4000)


@every_mesh
@pytest.mark.parametrize("count", [1, 4, 7, 9, 29])
def test_patches_hold_every_cell_and_every_facet(cells, count):
    found = overlapping_patches(cells, count, 0.1)
    assert all((np.diff(patch) > 0).all() for patch in found)
    patches = np.array([np.isin(np.arange(len(cells)), patch) for patch in found])
    assert len(patches) == count
    assert patches.any(axis=0).all()
    assert patches.any(axis=1).all()
    assert patches[:, cells.edges].all(axis=2).any(axis=0).all()


def test_boxes_overlap_by_the_share_asked_for():
    first, second, *_ = overlapping_patches(Cells.grid((40, 40)), 4, 0.1)
    assert (len(first), len(np.intersect1d(first, second))) == (22 * 22, 22 * 4)


def test_graph_patches_are_local():
    assert max(map(len, overlapping_patches(scattered(4000, 2), 9, 0.1))) < 0.3 * 4000


@every_mesh
@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_merging_keeps_variation_and_integrals(cells, factor):
    merged = coarsen(cells, factor)
    control = np.random.default_rng(0).random((len(merged.cells), 2))
    fine = merged.spread(control)
    assert merged.cells.total_variation(control) == pytest.approx(cells.total_variation(fine))
    assert merged.cells.volumes @ control == pytest.approx(cells.volumes @ fine)
    assert merged.mean(fine) == pytest.approx(control)


def test_a_merged_grid_is_a_grid():
    merged, grid = coarsen(Cells.grid((8, 12, 4)), 2).cells, Cells.grid((4, 6, 2))
    assert merged.shape == grid.shape
    for name in "volumes", "centers", "edges", "areas":
        assert getattr(merged, name) == pytest.approx(getattr(grid, name))


def test_merged_graph_cells_are_connected_and_about_four_times_fewer():
    cells = scattered(2000, 2)
    merged = coarsen(cells, 2)
    inner = cells.edges[np.ptp(merged.parents[cells.edges], axis=1) == 0]
    graph = sparse.coo_array((np.ones(len(inner)), tuple(inner.T)), shape=(2000, 2000))
    assert connected_components(graph)[0] == len(merged.cells)
    assert 500 <= len(merged.cells) < 650
