"""Pictures of meshes. Rank 0 receives only the lines that it draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import basix
import dolfinx
import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.fem.controls.cell_graph import labels_across
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.output.field_pictures import field_picture, space_labels
from jumpset.fem.output.rasters import slicing_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN_CELLS = 400_000


def mesh_picture(mesh: Mesh, labels: Indices | None = None) -> Callable[["Figure"], None]:
    """The lines between cells, or between their `labels`. In 3D, on three slices. Collective.

    Where lines would say nothing, the picture shows log10 of the cells' size instead.
    """
    dim = mesh.topology.dim
    merged, labels = labels, geometry.global_cells(mesh) if labels is None else labels
    too_fine = mesh.comm.allreduce(len(np.unique(labels))) > _MOST_DRAWN_CELLS
    if dim == 1 or (dim == 2 and too_fine):
        return _size_picture(mesh, merged)
    is_line = [labels[run, None] > other for run, other in labels_across(mesh, labels)]
    cell, side = np.nonzero(np.concatenate(is_line))
    sides = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    facets = geometry.corner_nodes(mesh)[cell[:, None], sides[side]]
    points = geometry.node_points(mesh)
    lower, upper = geometry.bounding_box(mesh.comm, points)
    if dim == 2:
        widest = np.sort(np.argsort(lower - upper, kind="stable")[:2])
        views = [("", widest, points[facets])]
    else:
        middle = slicing_point(lower, upper)
        views = [
            (
                f"{'xyz'[axis]} = {middle[axis]:.2g}",
                np.delete(np.arange(3), axis),
                _slice(points, facets, points[:, axis] - middle[axis]),
            )
            for axis in (2, 1, 0)
        ]
    drawn = [(title, axes, mesh.comm.gather(lines[:, :, axes])) for title, axes, lines in views]

    def draw(figure: "Figure") -> None:
        from matplotlib.collections import LineCollection

        figure.set_size_inches((11, 3.9) if dim == 3 else (6.4, 6))
        panels = figure.subplots(1, len(drawn), squeeze=False)[0]
        for panel, (title, axes, parts) in zip(panels, drawn, strict=True):
            lines = np.concatenate(parts)
            width = float(np.clip(30 / np.sqrt(len(lines) + 1), 0.15, 0.7))
            panel.add_collection(
                LineCollection(list(lines), colors="black", linewidths=width, rasterized=True)
            )
            (left, bottom), (right, top) = lower[axes], upper[axes]
            panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", title=title)
            panel.set(xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
            space_labels(panel)

    return draw


def _slice(points: Floats, facets: Indices, heights: Floats) -> Floats:
    """The segments in which the plane of height zero cuts the facets."""
    ring = facets if facets.shape[1] == 3 else facets[:, [0, 1, 3, 2]]
    following = np.roll(ring, 1, axis=1)
    crosses = (heights > 0)[ring] != (heights > 0)[following]
    crosses &= crosses.sum(axis=1, keepdims=True) == 2
    start, end = ring[crosses], following[crosses]
    along = heights[start] / (heights[start] - heights[end])
    return (points[start] + along[:, None] * (points[end] - points[start])).reshape(-1, 2, 3)


def _size_picture(mesh: Mesh, labels: Indices | None) -> Callable[["Figure"], None]:
    volumes = geometry.cell_measures(mesh)[0]
    if labels is not None:
        owned = geometry.owned_cells(mesh)
        count = max(mesh.comm.allgather(labels.max(initial=0))) + 2
        totals = mesh.comm.allreduce(np.bincount(labels[:owned] + 1, volumes[:owned], count))
        volumes = np.where(labels < 0, np.nan, totals[labels + 1])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[:, 0]] = (
        np.log10(volumes) / mesh.topology.dim
    )
    field = field_picture(function)

    def draw(figure: "Figure") -> None:
        field(figure)
        figure.suptitle("log10 of the cell size")

    return draw
