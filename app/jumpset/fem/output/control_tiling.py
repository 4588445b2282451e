"""The shapes of control cells, for every kind of control mesh. Curved cells become straight."""

from dataclasses import replace

import basix
import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.control.tiling import Tiling
from jumpset.fem.controls.control_mesh import Overlaid
from jumpset.fem.controls.projection import Projection
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.exchange import Fetch, sums_by_key
from jumpset.fem.meshes.mesh import Mesh, as_mesh
from jumpset.fem.meshes.mesh_arrays import row_numbers
from jumpset.fem.output.grid_cuts import LabelledGrid


def control_tiling(projection: Projection, labels: Indices) -> Tiling | None:
    """Upright tiles with the labels of the control cells. Collective; only rank 0 gets them."""
    projection = projection.coarser or projection
    mesh, cells = as_mesh(projection.space.mesh), projection.cells
    is_root, labels = mesh.comm.rank == 0, np.append(labels, -1)
    layout = projection.layout if isinstance(projection, Overlaid) else None
    if isinstance(layout, Tiling):
        return replace(layout, labels=labels[layout.labels]).upright() if is_root else None
    holders = projection.holders()
    if cells.shape is not None and not mesh.comm.allreduce(int((holders < 0).sum())):
        box = geometry.bounding_box(mesh.comm, geometry.node_points(mesh))
        return Tiling.of_grid(cells.shape, *box, labels[:-1]) if is_root else None
    holders = holders[projection.space.dofmap.list[: geometry.owned_cells(mesh)]]
    if holders.shape[1] == 1:
        # A grid gives the labels itself, and needs to know only where there is a control.
        mesh, holders = _coarsest(mesh, holders if layout is None else holders.clip(max=0))
    own = labels[holders]
    if (whole := _gathered(mesh, own)) is None:
        return None
    if own.shape[1] > 1:
        return _around_vertices(whole, mesh.basix_cell()).upright()
    whole = replace(whole, labels=whole.labels[:, 0])
    if layout is None:
        return whole.upright()
    grid = LabelledGrid(layout.lower, layout.spacing, labels[layout.holders])
    if not whole.is_simplicial and grid.is_mixed(whole).any():
        whole = _in_simplices(whole, mesh.basix_cell())
    # Cuts keep the orientation, which rounding could hide in the slivers that they leave.
    return grid.cut(whole.upright())


def _coarsest(mesh: Mesh, holders: Indices) -> tuple[Mesh, Indices]:
    """Undo uniform refinements of straight cells for as long as siblings have the same holder."""
    while isinstance(coarse := mesh._source, Mesh) and mesh.geometry.cmaps[0].degree == 1:
        parents = mesh._ancestors[: len(holders), -1]
        means = sums_by_key(mesh.comm, [(parents, holders[:, 0] / 2**mesh.topology.dim)])[1]
        is_alike = (Fetch(mesh.comm, len(means), parents)(means) == holders[:, 0]).all()
        if not all(mesh.comm.allgather(is_alike)):
            break
        owned = geometry.global_cells(coarse)[: geometry.owned_cells(coarse)]
        mesh, holders = coarse, Fetch(mesh.comm, len(means), owned)(means).astype(int)[:, None]
    return mesh, holders


def _gathered(mesh: Mesh, labels: Indices) -> Tiling | None:
    nodes = mesh.geometry.index_map()
    corners = geometry.corner_nodes(mesh)[: geometry.owned_cells(mesh)]
    numbers = nodes.local_to_global(corners.ravel()).reshape(corners.shape)
    parts = mesh.comm.gather((geometry.node_points(mesh)[: nodes.size_local], numbers, labels))
    return parts and Tiling(mesh.topology.dim, *map(np.concatenate, zip(*parts, strict=True)))


def _with_middles(whole: Tiling, cell: basix.CellType) -> tuple[Floats, Indices, list[set[int]]]:
    """Points in the middle of all entities, those of each cell, and the vertices of each column."""
    points, columns = [whole.points], [whole.corners]
    for entities in basix.topology(cell)[1:]:
        rows = whole.corners[:, entities].reshape(-1, len(entities[0]))
        numbers = row_numbers(rows)
        columns.append(sum(map(len, points)) + numbers.reshape(len(whole.corners), -1))
        points.append(whole.points[rows[np.unique(numbers, return_index=True)[1]]].mean(axis=1))
    spans = [set(entity) for entities in basix.topology(cell) for entity in entities]
    return np.concatenate(points), np.hstack(columns), spans


def _around_vertices(whole: Tiling, cell: basix.CellType) -> Tiling:
    """The median dual mesh: a box at each vertex of each cell, with the label of that vertex."""
    points, nodes, spans = _with_middles(whole, cell)
    pattern = []
    for vertex in range(whole.corners.shape[1]):
        edges = [span for span in spans if len(span) == 2 and vertex in span]
        for bits in range(2**whole.dim):
            ends = {vertex}.union(*(edge for k, edge in enumerate(edges) if bits >> k & 1))
            pattern.append(next(k for k, span in enumerate(spans) if ends <= span))
    corners = nodes[:, pattern].reshape(-1, 2**whole.dim)
    return Tiling(whole.dim, points, corners, whole.labels.ravel())


def _in_simplices(whole: Tiling, cell: basix.CellType) -> Tiling:
    """Each edge joined to the middles of its faces and its cell, which conforms on any mesh."""
    points, nodes, spans = _with_middles(whole, cell)
    pattern = [
        [*edge, k, len(spans) - 1][: whole.dim + 1]
        for edge in spans
        for k, face in enumerate(spans)
        if (len(edge), len(face)) == (2, 4) and edge < face
    ]
    corners = nodes[:, pattern].reshape(-1, whole.dim + 1)
    return Tiling(whole.dim, points, corners, np.repeat(whole.labels, len(pattern)))
