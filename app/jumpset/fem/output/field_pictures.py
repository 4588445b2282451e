"""Pictures of finite-element functions."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import dolfinx
import numpy as np

from jumpset.fem.output.rasters import Raster, rasters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXIS_NAMES = "xyz"
_MOST_LISTED_VALUES = 8
_ARROWS = 24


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
