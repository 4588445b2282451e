"""Pictures of finite-element functions. Rank 0 receives pixels, never the whole field."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import basix
import dolfinx
import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.fem.meshes.geometry import bounding_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = {1: 2048, 2: 320, 3: 128}
_AXIS_NAMES = "xyz"
_MOST_LISTED_VALUES = 8
_ARROWS = 24


@dataclass(frozen=True)
class Raster:
    """Samples of a function along `axes`: a value for each pixel, NaN outside the domain."""

    axes: tuple[int, ...]
    extent: tuple[float, ...]
    values: Floats
    title: str


def slicing_point(lower: Floats, upper: Floats) -> Floats:
    """Just off the middle of a box, where meshes tend to have a plane of facets."""
    return lower + 0.5013 * (upper - lower)


def rasters(function: dolfinx.fem.Function) -> list[Raster]:
    """One raster in 1D and 2D, and the three middle slices in 3D. Collective; filled on rank 0.

    `values` has the shape (rows, columns, components), or (columns, components) in 1D.
    """
    mesh = function.function_space.mesh
    dim = mesh.topology.dim
    lower, upper = bounding_box(mesh.comm, mesh.geometry.x)
    middle = slicing_point(lower, upper)
    result = []
    for axes in itertools.combinations(range(dim), min(dim, 2)):
        sides = (upper - lower)[list(axes)]
        counts = np.maximum(16, np.ceil(_PIXELS[dim] * sides / sides.max())).astype(int)
        lines = [middle[axis : axis + 1] for axis in range(dim)]
        for axis, side, count in zip(axes, sides, counts, strict=True):
            lines[axis] = lower[axis] + (np.arange(count) + 0.5) * side / count
        values = _sample(function, lines).reshape(*counts, -1).swapaxes(0, -2)
        cut = [axis for axis in range(dim) if axis not in axes]
        extent = tuple(float(end[axis]) for axis in axes for end in (lower, upper))
        title = "".join(f"{_AXIS_NAMES[axis]} = {middle[axis]:.2g}" for axis in cut)
        result.append(Raster(axes, extent, values, title))
    return result


def field_picture(
    function: dolfinx.fem.Function, arrows: bool = False
) -> Callable[["Figure"], None]:
    """Sample `function` on all ranks; the result draws it (its length, if it is a vector)."""
    slices = rasters(function)
    arrows = arrows and function.ufl_shape == (function.function_space.mesh.geometry.dim,)

    def draw(figure: "Figure") -> None:
        from matplotlib.colors import Normalize

        is_vector = slices[0].values.shape[-1] > 1
        images = [
            np.linalg.norm(part.values, axis=-1) if is_vector else part.values[..., 0]
            for part in slices
        ]
        if len(slices) > 1:
            figure.set_size_inches(11, 3.8)
        panels = figure.subplots(1, len(slices), squeeze=False)[0]
        if images[0].ndim == 1:
            left, right = slices[0].extent
            panels[0].plot(np.linspace(left, right, len(images[0])), images[0])
            panels[0].set_xlabel("x")
            return
        seen = np.unique(np.concatenate([image[np.isfinite(image)] for image in images]))
        low, high = (seen[0], seen[-1]) if len(seen) else (0.0, 1.0)
        # The colour bar widens a scale of one value, and all panels must follow it.
        scale = Normalize(low, high)
        for panel, part, image in zip(panels, slices, images, strict=True):
            shown = panel.imshow(
                image, origin="lower", extent=part.extent, norm=scale, interpolation="none"
            )
            if arrows:
                _draw_arrows(panel, part, high)
            horizontal, vertical = (_AXIS_NAMES[axis] for axis in part.axes)
            panel.set(title=part.title, xlabel=horizontal, ylabel=vertical)
            space_labels(panel)
        ticks = seen if len(seen) <= _MOST_LISTED_VALUES else None
        figure.colorbar(shown, ax=list(panels), ticks=ticks, label="length" if is_vector else "")

    return draw


def _draw_arrows(panel: "Axes", part: Raster, longest: float) -> None:
    """The components that lie in the slice."""
    rows, columns = part.values.shape[:2]
    left, right, bottom, top = part.extent
    stride = max(1, max(rows, columns) // _ARROWS)
    row, column = np.mgrid[stride // 2 : rows : stride, stride // 2 : columns : stride]
    vectors = part.values[row, column][..., list(part.axes)]
    shown = np.linalg.norm(vectors, axis=-1) > 0.02 * longest
    spacing = stride * (right - left) / columns
    if shown.any():
        panel.quiver(
            left + (column[shown] + 0.5) * (right - left) / columns,
            bottom + (row[shown] + 0.5) * (top - bottom) / rows,
            *vectors[shown].T,
            color="white",
            pivot="middle",
            units="xy",
            scale=longest / (1.3 * spacing),
            width=0.07 * spacing,
        )


def space_labels(panel: "Axes") -> None:
    """Fewer ticks on a panel that is taller than wide, whose labels would run together."""
    width, height = (abs(np.ptp(limits)) for limits in (panel.get_xlim(), panel.get_ylim()))
    panel.locator_params(axis="x", nbins=4 if width > 0.6 * height else 2, min_n_ticks=1)


def _sample(function: dolfinx.fem.Function, lines: list[Floats]) -> Floats:
    """Values on the product of `lines`, one for each axis of the mesh, gathered on rank 0."""
    mesh = function.function_space.mesh
    found, cells, places, heights = _locate(mesh, lines)
    # Function.eval would invert the map of a curved cell, which may fail just outside it.
    space = function.function_space
    values = np.empty((0, space.dofmap.bs))
    if len(found):
        basis = space.element.basix_element.tabulate(0, places)[0, ..., 0]
        nodal = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
        values = np.einsum("pn,pnc->pc", basis, nodal)
    samples = np.full((math.prod(map(len, lines)), space.dofmap.bs), np.nan)
    if parts := mesh.comm.gather((found, heights, values)):
        found, heights, values = map(np.concatenate, zip(*parts, strict=True))
        from_above = np.argsort(-heights, kind="stable")
        pixels, first = np.unique(found[from_above], return_index=True)
        samples[pixels] = values[from_above[first]]
    return samples.reshape(*map(len, lines), -1)


def _locate(
    mesh: dolfinx.mesh.Mesh, lines: list[Floats]
) -> tuple[Indices, Indices, Floats, Floats]:
    """Each pixel in an owned cell, taken as straight: its number, the cell, its place in the
    reference cell, and its z. A tree search is far slower."""
    dim = mesh.topology.dim
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    if mesh.ufl_cell().is_simplex:
        pieces = [list(range(dim + 1))]
    else:
        pieces = [[0, *np.cumsum(steps)] for steps in itertools.permutations((1, 2, 4)[:dim])]
    simplices = nodes[:, pieces].reshape(-1, dim + 1)
    first, counts = np.empty((2, dim, len(simplices)), dtype=np.int64)
    for axis, line in enumerate(lines):
        coordinates = mesh.geometry.x[:, axis][simplices.T]
        first[axis] = np.searchsorted(line, coordinates.min(axis=0))
        counts[axis] = np.searchsorted(line, coordinates.max(axis=0), side="right") - first[axis]
    near = np.flatnonzero(counts.all(axis=0))
    corners = mesh.geometry.x[simplices[near]]
    edges = (corners[:, 1:] - corners[:, :1])[..., :dim]
    # A surface in space is seen from above, so its upright cells cover no pixel.
    flat = np.linalg.det(edges) == 0
    edges[flat] = np.eye(dim)
    sizes = np.where(flat, 0, counts[:, near].prod(axis=0))

    # Pair each simplex with every pixel of its bounding box.
    owner = np.repeat(np.arange(len(near)), sizes)
    rest = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    pixel = []
    for axis in range(dim):
        rest, offset = np.divmod(rest, counts[axis, near[owner]])
        pixel.append(first[axis, near[owner]] + offset)
    points = np.column_stack([line[index] for line, index in zip(lines, pixel, strict=True)])
    weights = np.einsum("pi,pij->pj", points - corners[owner, 0, :dim], np.linalg.inv(edges)[owner])
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = np.flatnonzero((weights > -1e-9).all(axis=1))
    numbers = np.ravel_multi_index(tuple(pixel), tuple(map(len, lines)))
    owner, weights = owner[inside], weights[inside]
    cells, piece = np.divmod(near[owner], len(pieces))
    reference = basix.geometry(mesh.basix_cell())[np.array(pieces)]
    places = np.einsum("pi,pij->pj", weights, reference[piece])
    return numbers[inside], cells, places, (weights * corners[owner, :, 2]).sum(axis=1)
