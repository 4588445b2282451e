"""A `control.grid` that is refined in places: its cells are groups of a finer grid's boxes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from jumpset.arrays import Indices
from jumpset.control.coarsening import merged_cells
from jumpset.control.tiling import GridLayout
from jumpset.fem.controls.control_mesh import Overlaid, control_projection
from jumpset.fem.controls.projection import Projection
from jumpset.fem.meshes.mesh import Mesh
from jumpset.mesh_settings import ControlMeshSettings

#: The finer grid is laid over the whole mesh, so it is not halved past this many boxes.
_MOST_BOXES = 2**21


@dataclass(frozen=True)
class GroupedBoxes(Overlaid):
    """Cell k of `boxes` is part of the control cell `groups[k]`."""

    boxes: Projection
    groups: Indices


def grid_of(projection: Projection) -> GridLayout | None:
    layout = projection.layout if isinstance(projection, Overlaid) else None
    return layout if isinstance(layout, GridLayout) else None


def can_be_halved(grid: GridLayout) -> bool:
    return grid.holders.size * 2**grid.holders.ndim <= _MOST_BOXES


def split_boxes(
    old: Projection, mesh: Mesh, settings: ControlMeshSettings, split: Indices
) -> tuple[Projection, Indices]:
    """On `mesh`, with the cells in `split` parted into boxes, and the old cell behind each new one.

    If one of them is a single box already, all boxes are halved first.
    """
    grid = grid_of(old)
    assert grid is not None
    holders, count = grid.holders, len(old.cells)
    if (np.bincount(holders[holders >= 0])[split] == 1).any():
        holders = np.kron(holders, np.ones((2,) * holders.ndim, dtype=np.int64))
    finer = settings.model_copy(update={"grid": list(holders.shape)})
    boxes = control_projection(mesh, finer, old.space.value_shape)
    grid = grid_of(boxes)
    assert grid is not None
    inherited = holders[grid.holders >= 0]
    # A curved boundary or the edge of a region may have moved into a box that was empty.
    if (is_new := inherited < 0).any():
        inherited[is_new] = KDTree(old.cells.centers).query(boxes.cells.centers[is_new])[1]
    numbers = np.arange(len(inherited))
    keys = np.where(is_new | np.isin(inherited, split), count + numbers, inherited)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) == len(numbers):
        return boxes, inherited
    groups = np.argsort(np.argsort(firsts))[groups]
    matrix = boxes.matrix @ csr_array((np.ones(len(groups)), (numbers, groups)))
    layout = replace(grid, holders=np.append(groups, -1)[grid.holders])
    cells = merged_cells(boxes.cells, groups)
    return GroupedBoxes(cells, boxes.space, matrix, layout, boxes, groups), inherited[
        np.sort(firsts)
    ]
