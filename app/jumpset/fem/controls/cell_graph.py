"""Control cells that are made of state cells, or that surround vertices.

The ranks share the work, a run of cells at a time, and only the finished graph is whole on each.
"""

from collections.abc import Iterable, Iterator

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from jumpset.arrays import Floats, Indices
from jumpset.control.cells import Cells
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.exchange import Delivery, Fetch, position_ranks, sums_by_key, whole
from jumpset.fem.meshes.mesh import Mesh

_CELLS_AT_ONCE = 10_000

#: The cells on one side of some facets, those on the other, and the facets' measures.
type _Facets = tuple[Indices, Indices, Floats]


def merge_cells(mesh: Mesh, keys: Indices) -> tuple[Cells, Indices]:
    """Join the local cells that have equal `keys` into control cells; a negative key joins none.

    Returns the control cells, sorted by position, and the one that holds each local cell, or -1.
    """
    volumes, centers, labels = _merged(mesh, keys[: geometry.owned_cells(mesh)])
    edges, areas = _graph(mesh.comm, _interfaces(mesh, labels), len(volumes))
    return Cells(volumes, centers, edges, areas), labels


def vertex_cells(mesh: Mesh, space: dolfinx.fem.FunctionSpace) -> tuple[Cells, Indices]:
    """The median dual mesh, and its cell for each local node of the linear `space`."""
    comm, numbers = mesh.comm, space.dofmap.index_map
    nodes = np.zeros(numbers.size_local + numbers.num_ghosts, dtype=np.int32)
    nodes[space.dofmap.list] = geometry.corner_nodes(mesh)
    nodes = nodes[: numbers.size_local]
    points = geometry.node_points(mesh)[nodes]
    # The two sides of a slit have vertices in the same place.
    ranks = position_ranks(comm, points, mesh.geometry.input_global_indices[nodes])
    labels = np.concatenate([ranks, Fetch(comm, len(ranks), numbers.ghosts)(ranks)])
    centers = _in_order(comm, ranks, points)
    del nodes, points, ranks

    def shares(run: Indices) -> tuple[Indices, Floats]:
        corners = labels[space.dofmap.list[run]]
        share = geometry.cell_measures(mesh, run)[0] / corners.shape[1]
        return corners.ravel(), np.repeat(share, corners.shape[1])

    def dual_facets(run: Indices) -> _Facets:
        pairs = labels[space.dofmap.list[run]][:, basix.topology(mesh.basix_cell())[1]]
        return pairs.min(axis=2).ravel(), pairs.max(axis=2).ravel(), _dual_areas(mesh, run).ravel()

    volumes = whole(comm, sums_by_key(comm, map(shares, _runs(mesh)))[1])
    edges, areas = _graph(comm, map(dual_facets, _runs(mesh)), len(volumes))
    return Cells(volumes, centers, edges, areas), labels


def keep_cells(cells: Cells, kept: np.ndarray) -> Cells:
    """The cells for which `kept` is true, and the facets between them."""
    if kept.all():
        return cells
    inner = kept[cells.edges].all(axis=1)
    edges = (np.cumsum(kept) - 1)[cells.edges[inner]]
    return Cells(cells.volumes[kept], cells.centers[kept], edges, cells.areas[inner])


def labels_across(mesh: Mesh, labels: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Runs of owned cells, and the label beyond each of their facets, or -1. Collective."""
    dim = mesh.topology.dim
    facets = geometry.cell_entities(mesh, dim - 1)[: geometry.owned_cells(mesh)]
    # A facet has at most two cells, so the sum of their labels tells each the other's.
    total = dolfinx.la.vector(mesh.topology.index_map(dim - 1))
    for side in facets.T:
        np.add.at(total.array, side, labels[: len(facets)] + 1.0)
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    total.scatter_forward()
    return (
        (run, total.array[facets[run]].astype(np.int64) - labels[run, None] - 2)
        for run in _runs(mesh)
    )


def _runs(mesh: Mesh) -> Iterator[Indices]:
    """The owned cells. A rank without any has one empty run."""
    count = geometry.owned_cells(mesh)
    for first in range(0, max(count, 1), _CELLS_AT_ONCE):
        yield np.arange(first, min(first + _CELLS_AT_ONCE, count))


def _merged(mesh: Mesh, keys: Indices) -> tuple[Floats, Floats, Indices]:
    """The volumes and centres of all control cells, and the label of each local cell."""
    comm, inside = mesh.comm, keys >= 0
    distinct, members = np.unique(keys[inside], return_inverse=True)
    delivery = Delivery.by_key(comm, distinct)
    # Each control cell is summed up on one rank, in the slot of its key.
    own_keys, slots = np.unique(delivery.send(distinct), return_inverse=True)
    moments = np.zeros((1 + mesh.geometry.dim, len(distinct)))
    del distinct, own_keys
    done = 0
    for run in _runs(mesh):
        volumes, centroids = geometry.cell_measures(mesh, run[inside[run]])
        for total, amounts in zip(moments, [volumes, *volumes * centroids.T], strict=True):
            np.add.at(total, members[done : done + len(volumes)], amounts)
        done += len(volumes)
    moments = np.array([np.bincount(slots, delivery.send(row)) for row in moments], dtype=float)
    moments[1:] /= moments[0]
    ranks = position_ranks(comm, moments[1:].T)
    labels = np.full(len(keys), -1)
    labels[inside] = delivery.reply(ranks[slots])[members]
    del slots, members
    volumes, centers = (_in_order(comm, ranks, rows.T) for rows in np.split(moments, [1]))
    return volumes.ravel(), centers, geometry.with_ghosts(mesh, labels)


def _in_order(comm: MPI.Comm, ranks: Indices, rows: Floats) -> Floats:
    """The rows of all ranks, each in the place that `ranks` gives it."""
    places = whole(comm, ranks)
    ordered = np.empty((len(places), rows.shape[1]))
    for axis, column in enumerate(rows.T):
        ordered[places, axis] = whole(comm, column)
    return ordered


def _graph(comm: MPI.Comm, facets: Iterable[_Facets], count: int) -> tuple[Indices, Floats]:
    codes, areas = sums_by_key(comm, ((low * count + high, area) for low, high, area in facets))
    codes, areas = whole(comm, codes), whole(comm, areas)
    edges = np.empty((len(codes), 2), dtype=np.int64)
    np.divmod(codes, count, edges[:, 0], edges[:, 1])
    return edges, areas


def _interfaces(mesh: Mesh, labels: Indices) -> Iterator[_Facets]:
    """Of all ranks, only the owner of the cell with the lower label lists a facet."""
    for run, other in labels_across(mesh, labels):
        own = labels[run, None]
        cell, side = np.nonzero((own >= 0) & (own < other))
        yield own[cell, 0], other[cell, side], geometry.facet_areas(mesh, run[cell], side)


def _dual_areas(mesh: Mesh, cells: Indices) -> Floats:
    """For each edge of each cell, the part of the dual facet that crosses it there."""
    topology = basix.topology(mesh.basix_cell())
    corners = geometry.node_points(mesh)[geometry.corner_nodes(mesh)[cells]]
    areas = np.ones((len(corners), len(topology[1])))
    for index, edge in enumerate(topology[1] if mesh.topology.dim > 1 else []):
        sides = [corners.mean(axis=1) - corners[:, edge].mean(axis=1)]
        if mesh.topology.dim == 3:
            one, two = (corners[:, f].mean(axis=1) for f in topology[2] if set(edge) <= set(f))
            sides.append((one - two) / 2)
        areas[:, index] = geometry.spanned_volume(np.stack(sides, axis=1))
    return areas
