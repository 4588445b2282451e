"""The region of each value, as a mesh for other tools and as closed surfaces in 3D."""

from pathlib import Path

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.control.tiling import Tiling, box_around
from jumpset.control.values import nearest_value
from jumpset.problem import LiesOnMesh, Problem
from jumpset.study.outputs.mesh_files import write_stl, write_vtu

MESH_FILE = "regions.vtu"
SURFACE_FILES = "region-[0-9]*.stl"
_FACES_AT_ONCE = 500_000

#: The faces of a tile of positive volume, counterclockwise from outside.
_FACES = {
    4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
    8: [[0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4], [2, 6, 7, 3], [0, 4, 6, 2], [1, 3, 7, 5]],
}


def value_tiling(problem: Problem, control: Floats, values: Floats) -> Tiling | None:
    """Tiles labelled by the nearest value, at least on rank 0, if cells have shapes. Collective."""
    cells = problem.cells
    if cells.centers.shape[1] not in (2, 3):
        return None
    labels = nearest_value(control, values)
    if isinstance(problem, LiesOnMesh):
        return problem.tiling(labels)
    if cells.shape is None or len(cells.shape) != cells.centers.shape[1]:
        return None
    return Tiling.of_grid(cells.shape, *box_around(cells), labels)


def write_regions(folder: Path, tiling: Tiling, values: Floats) -> None:
    """Region k, from 1, is that of the k-th value. Region 0 has no control."""
    if tiling.dim < 2:
        return
    is_used = np.bincount(tiling.corners.ravel(), minlength=len(tiling.points)) > 0
    points, corners = tiling.points[is_used], (np.cumsum(is_used) - 1)[tiling.corners]
    arrays = {
        "region": tiling.labels.astype(np.int32) + 1,
        "value": np.concatenate([values, 0 * values[:1]])[tiling.labels],
    }
    write_vtu(folder / MESH_FILE, tiling.dim, points, corners, arrays)
    if tiling.dim == 3:
        triangles, labels = surfaces(corners, tiling.labels)
        for label in np.unique(labels[labels >= 0]).tolist():
            write_stl(folder / f"region-{label + 1}.stl", points, triangles[labels == label])


def surfaces(corners: Indices, labels: Indices) -> tuple[Indices, Indices]:
    """The triangles between a tile and anything with another label, and that tile's label."""
    sides = _FACES[corners.shape[1]]
    tile, side = np.divmod(_unpaired(corners, labels, sides), len(sides))
    faces, labels = corners[tile[:, None], np.array(sides)[side]], labels[tile]
    if faces.shape[1] == 3:
        return faces, labels
    # Both sides of a face that is not flat must take the same diagonal.
    faces = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return np.concatenate([faces[:, :3], faces[:, [0, 2, 3]]]), np.tile(labels, 2)


def _unpaired(corners: Indices, labels: Indices, sides: list[list[int]]) -> Indices:
    """The faces, numbered tile after tile, that no other tile with the same label has."""
    count, found = int(corners.max(initial=0)) + 1, []
    lowest = np.column_stack([corners[:, side].min(axis=1).astype(np.int32) for side in sides])
    # Twins have the same lowest corner, so the faces can be sorted a few at a time.
    run = -(-count // (1 + lowest.size // _FACES_AT_ONCE))
    for first in range(0, count, run):
        tile, side = np.nonzero((lowest >= first) & (lowest < first + run))
        # Three corners tell a face from all others.
        keys = np.sort(corners[tile[:, None], np.array(sides)[side]], axis=1)[:, :3]
        order = np.lexsort([keys[:, 2], keys[:, 0].astype(np.int64) << 32 | keys[:, 1]])
        twins = (np.diff(keys[order], axis=0) == 0).all(axis=1) & (
            np.diff(labels[tile][order]) == 0
        )
        is_single = np.ones(len(order), bool)
        is_single[1:] &= ~twins
        is_single[:-1] &= ~twins
        found.append((tile * len(sides) + side)[order[is_single]])
    return np.concatenate(found)
