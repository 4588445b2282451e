"""Laying a control mesh over the state mesh."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from jumpset.arrays import Indices
from jumpset.control.cells import Cells
from jumpset.control.tiling import GridLayout, Tiling
from jumpset.errors import InputError
from jumpset.fem.controls.cell_graph import merge_cells, vertex_cells
from jumpset.fem.controls.projection import Projection
from jumpset.fem.controls.region import in_region
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.coarser import boxes_of
from jumpset.fem.meshes.mesh import Mesh, function_space
from jumpset.mesh_settings import ControlMeshSettings


@dataclass(frozen=True)
class Overlaid(Projection):
    """Control cells with shapes of their own. A tiling's labels are the numbers of the cells."""

    layout: GridLayout | Tiling


def control_projection(
    mesh: Mesh, settings: ControlMeshSettings, value_shape: tuple[int, ...]
) -> Projection:
    """The control cells that `settings` ask for, joined to `mesh`."""
    if settings.mesh == "vertices":
        space = function_space(mesh, "Lagrange", 1, value_shape)
        cells, labels = vertex_cells(mesh, space)
        return Projection(cells, space, _selection(labels, len(cells)))
    inside = in_region(mesh, settings.region)
    if not settings.is_nested:
        # Imported here, since it needs Numba.
        from jumpset.fem.controls.overlay import overlay

        cells, shares, layout = overlay(mesh, inside, settings)
        plain = cellwise_projection(mesh, cells, shares, value_shape)
        return Overlaid(cells, plain.space, plain.matrix, layout)
    if settings.ancestor is not None:
        keys = _ancestors(mesh, settings.ancestor)
    elif settings.mesh == "auto" and (grid := mesh._grid) is not None:
        lengths = np.subtract(grid.upper, grid.lower)
        keys = boxes_of(mesh, grid)
        if settings.region is None:
            cells = Cells.grid(grid.shape, lengths.tolist(), grid.lower)
            return labelled_projection(mesh, cells, keys, value_shape)
    else:
        keys = geometry.global_cells(mesh)
    return nested_projection(mesh, np.where(inside, keys, -1), value_shape)


def nested_projection(mesh: Mesh, keys: Indices, value_shape: tuple[int, ...]) -> Projection:
    """A control cell for each key of the local cells. Where the key is -1 the control is zero."""
    return labelled_projection(mesh, *merge_cells(mesh, keys), value_shape)


def labelled_projection(
    mesh: Mesh, cells: Cells, labels: Indices, value_shape: tuple[int, ...]
) -> Projection:
    """`labels` holds the control cell of each local cell, or -1."""
    return cellwise_projection(mesh, cells, _selection(labels, len(cells)), value_shape)


def cellwise_projection(
    mesh: Mesh, cells: Cells, shares: csr_array, value_shape: tuple[int, ...]
) -> Projection:
    """`shares` has a row for each local cell."""
    space = function_space(mesh, "DG", 0, value_shape)
    return Projection(cells, space, shares[np.argsort(space.dofmap.list[:, 0])])


def _selection(labels: Indices, count: int) -> csr_array:
    columns = labels[labels >= 0].astype(np.int32)
    starts = np.append(0, np.cumsum(labels >= 0)).astype(np.int32)
    return csr_array((np.ones(len(columns)), columns, starts), shape=(len(labels), count))


def _ancestors(mesh: Mesh, generations: int) -> Indices:
    if generations > (refinements := mesh._ancestors.shape[1]):
        raise InputError(
            f"control.ancestor = {generations} goes back past the mesh's {refinements} "
            f"refinements. Set mesh.refinements to {generations} or more."
        )
    return mesh._ancestors[:, -generations]
