"""Laying a control mesh over the state mesh."""

import dolfinx
import numpy as np
from scipy.sparse import csr_array

from jumpset.control.cells import Cells
from jumpset.errors import InputError
from jumpset.fem.mesh import Mesh
from jumpset.fem.projection import Projection
from jumpset.mesh_settings import ControlMeshSettings


def control_projection(
    mesh: Mesh, settings: ControlMeshSettings, value_shape: tuple[int, ...]
) -> Projection:
    """The control cells that `settings` ask for, joined to `mesh`."""
    grid = mesh._grid
    if grid is None:
        raise InputError("A control mesh needs a built-in shape.")
    lengths = np.subtract(grid.upper, grid.lower)
    cells = Cells.grid(grid.shape, lengths.tolist(), grid.lower)
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, value_shape) if value_shape else ("DG", 0))
    centers = space.tabulate_dof_coordinates()[:, : len(grid.shape)]
    boxes = ((centers - grid.lower) / lengths * grid.shape).astype(np.int64)
    owners = np.ravel_multi_index(tuple(boxes.T), grid.shape)
    rows = np.arange(len(owners))
    matrix = csr_array((np.ones(len(rows)), (rows, owners)), shape=(len(rows), len(cells)))
    return Projection(cells, space, matrix)
