"""Control cells that are made of state cells, or that surround vertices."""

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from jumpset.arrays import Floats, Indices
from jumpset.control.cells import Cells
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.mesh import Mesh


def merge_cells(mesh: Mesh, keys: Indices) -> tuple[Cells, Indices]:
    """Join the local cells that have equal `keys` into control cells; a negative key joins none.

    Returns the control cells, sorted by position, and the one that holds each local cell, or -1.
    """
    volumes, centroids = geometry.cell_measures(mesh)
    inside = np.flatnonzero(keys[: geometry.owned_cells(mesh)] >= 0)
    moments = np.column_stack([volumes, volumes[:, None] * centroids])
    distinct, totals = _sum_by_key(mesh.comm, keys[inside], moments[inside])
    centers = totals[:, 1:] / totals[:, :1]
    ranks = geometry.position_ranks(centers)
    labels = np.where(keys < 0, -1, ranks[np.searchsorted(distinct, keys)])
    order = np.argsort(ranks)
    edges, areas = _graph(mesh.comm, *_interfaces(mesh, labels), len(order))
    return Cells(totals[order, 0], centers[order], edges, areas), labels


def vertex_cells(mesh: Mesh, space: dolfinx.fem.FunctionSpace) -> tuple[Cells, Indices]:
    """The median dual mesh, and its cell for each local node of the linear `space`."""
    comm, numbers, owned = mesh.comm, space.dofmap.index_map, geometry.owned_cells(mesh)
    count = numbers.size_local + numbers.num_ghosts
    nodes = np.zeros(count, dtype=np.int32)
    nodes[space.dofmap.list] = geometry.corner_nodes(mesh)
    nodes = nodes[: numbers.size_local]
    points = np.concatenate(comm.allgather(geometry.node_points(mesh)[nodes]))
    # The two sides of a slit have vertices in the same place.
    ties = np.concatenate(comm.allgather(mesh.geometry.input_global_indices[nodes]))
    ranks = geometry.position_ranks(points, ties)
    labels = ranks[numbers.local_to_global(np.arange(count, dtype=np.int32))]

    corners = labels[space.dofmap.list[:owned]]
    shares = np.repeat(geometry.cell_measures(mesh)[0][:owned] / corners.shape[1], corners.shape[1])
    volumes = _sum_by_key(comm, corners.ravel(), shares[:, None])[1][:, 0]
    pairs = corners[:, basix.topology(mesh.basix_cell())[1]].reshape(-1, 2)
    edges, areas = _graph(comm, pairs, _dual_areas(mesh).ravel(), len(points))
    return Cells(volumes, points[np.argsort(ranks)], edges, areas), labels


def keep_cells(cells: Cells, kept: np.ndarray) -> Cells:
    """The cells for which `kept` is true, and the facets between them."""
    if kept.all():
        return cells
    inner = kept[cells.edges].all(axis=1)
    edges = (np.cumsum(kept) - 1)[cells.edges[inner]]
    return Cells(cells.volumes[kept], cells.centers[kept], edges, cells.areas[inner])


def labels_across(mesh: Mesh, labels: Indices) -> tuple[Indices, Indices]:
    """For each facet of each owned cell, the cell's label and its neighbour's, or -1 for none."""
    dim = mesh.topology.dim
    facets = geometry.cell_entities(mesh, dim - 1)[: geometry.owned_cells(mesh)]
    own = np.broadcast_to(labels[: len(facets), None], facets.shape)
    # A facet has at most two cells, so the sum of their labels tells each the other's.
    total = dolfinx.la.vector(mesh.topology.index_map(dim - 1))
    total.array[:] = np.bincount(facets.ravel(), own.ravel() + 1.0, len(total.array))
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    total.scatter_forward()
    return own, total.array.astype(np.int64)[facets] - own - 2


def _sum_by_key(comm: MPI.Comm, keys: Indices, rows: Floats) -> tuple[Indices, Floats]:
    """The distinct keys of all ranks, sorted, and the sum of the rows of each."""

    def summed(keys: Indices, rows: Floats) -> tuple[Indices, Floats]:
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, np.column_stack([np.bincount(inverse, column) for column in rows.T])

    all_keys, all_rows = zip(*comm.allgather(summed(keys, rows)), strict=True)
    return summed(np.concatenate(all_keys), np.concatenate(all_rows))


def _graph(comm: MPI.Comm, pairs: Indices, areas: Floats, count: int) -> tuple[Indices, Floats]:
    codes, totals = _sum_by_key(comm, pairs.min(axis=1) * count + pairs.max(axis=1), areas[:, None])
    return np.column_stack(np.divmod(codes, count)), totals[:, 0]


def _interfaces(mesh: Mesh, labels: Indices) -> tuple[Indices, Floats]:
    """The labels on both sides of facets between control cells, and the facets' measures.

    Of all ranks, only the owner of the cell with the lower label lists a facet.
    """
    own, other = labels_across(mesh, labels)
    cell, side = np.nonzero((own >= 0) & (own < other))
    pairs = np.column_stack([labels[cell], other[cell, side]])
    return pairs, geometry.facet_areas(mesh, cell, side)


def _dual_areas(mesh: Mesh) -> Floats:
    """For each edge of each owned cell, the part of the dual facet that crosses it there."""
    topology = basix.topology(mesh.basix_cell())
    corners = geometry.node_points(mesh)[geometry.corner_nodes(mesh)[: geometry.owned_cells(mesh)]]
    areas = np.ones((len(corners), len(topology[1])))
    for index, edge in enumerate(topology[1] if mesh.topology.dim > 1 else []):
        sides = [corners.mean(axis=1) - corners[:, edge].mean(axis=1)]
        if mesh.topology.dim == 3:
            one, two = (corners[:, f].mean(axis=1) for f in topology[2] if set(edge) <= set(f))
            sides.append((one - two) / 2)
        areas[:, index] = geometry.spanned_volume(np.stack(sides, axis=1))
    return areas
