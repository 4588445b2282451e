"""A vector-valued control coloured by value, and the body that it deforms."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np

from jumpset.arrays import Floats
from jumpset.drawing import Pictures
from jumpset.fem.output.rasters import Raster, rasters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_ARROWS = 16
_MOST_MARKS = 64
# A displacement below this share of the body's size is magnified; one above the size is shrunk.
_VISIBLE = 0.02


def force_picture(
    field: dolfinx.fem.Function, state: dolfinx.fem.Function, control: Floats
) -> Pictures:
    """Collective. A 3D body is shown in three slices, with the components that lie in each."""
    mesh = field.function_space.mesh
    dimension = mesh.topology.dim
    is_force = control.shape[1:] == (dimension,) == (mesh.geometry.dim,)
    forces = rasters(field)
    wheel = _Wheel.of(control)
    pictures: Pictures = {"Control": lambda figure: _draw(figure, forces, None, wheel)}
    if is_force and state.ufl_shape == (dimension,) and state.name in ("state", "displacement"):
        moves = rasters(state)
        pictures["Control on the deformed body"] = lambda figure: _draw(
            figure, forces, moves, wheel
        )
    return pictures


@dataclass(frozen=True)
class _Wheel:
    """Hue shows a vector's angle and saturation its length. `marks` are the values in wide use."""

    radius: float
    marks: Floats

    @staticmethod
    def of(control: Floats) -> "_Wheel":
        values, counts = np.unique(control, axis=0, return_counts=True)
        common = np.argsort(-counts)[:_MOST_MARKS]
        radius = np.hypot(*np.sort(np.abs(values), axis=1)[:, -2:].T).max()
        return _Wheel(float(radius) or 1.0, values[common[counts[common] > 1]])

    def colours(self, vectors: Floats) -> Floats:
        """RGBA, transparent where a vector is NaN."""
        from matplotlib.colors import hsv_to_rgb

        first, second = np.moveaxis(np.nan_to_num(vectors), -1, 0)
        hue = np.arctan2(second, first) / (2 * np.pi) % 1.0
        saturation = 0.85 * np.minimum(1.0, np.hypot(first, second) / self.radius)
        colours = hsv_to_rgb(np.stack([hue, saturation, np.full_like(hue, 0.95)], axis=-1))
        return np.dstack([colours, np.isfinite(vectors).all(axis=-1)])

    def draw(self, axes: Any, components: list[int]) -> None:
        line = np.linspace(-1.1, 1.1, 121) * self.radius
        vectors = np.stack(np.meshgrid(line, line), axis=-1)
        vectors[np.linalg.norm(vectors, axis=-1) > line[-1]] = np.nan
        axes.imshow(self.colours(vectors), origin="lower", extent=[line[0], line[-1]] * 2)
        axes.plot(*self.marks[:, components].T, "o", color="black", markersize=4)
        axes.set_title("values in use", fontsize="medium")


def _draw(
    figure: "Figure", forces: list[Raster], moves: list[Raster] | None, wheel: _Wheel
) -> None:
    figure.set_size_inches((8.5, 5.5) if len(forces) == 1 else (12, 3.8))
    ratios = [2.5 if len(forces) == 1 else 2] * len(forces) + [1]
    *panels, legend = figure.subplots(1, len(ratios), width_ratios=ratios)
    scale = 0.0 if moves is None else _magnification(moves)
    for index, (axes, force) in enumerate(zip(panels, forces, strict=True)):
        plane = list(force.axes)
        vectors = force.values if force.values.shape[-1] == 2 else force.values[..., plane]
        rest = _pixel_centers(force)
        inside = np.isfinite(vectors).all(axis=-1)
        points = rest
        if moves is not None:
            points = rest + scale * _continued(moves[index].values[..., plane], inside)
            outline = np.pad(inside, 1).astype(float)
            padded = np.pad(rest, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
            axes.contour(*np.moveaxis(padded, -1, 0), outline, [0.5], colors="0.4", linewidths=1)
        corners = np.moveaxis(points, -1, 0)
        axes.pcolormesh(*corners, wheel.colours(vectors[:-1, :-1]), rasterized=True)
        stride = max(1, max(inside.shape) // _ARROWS)
        some = np.s_[stride // 2 :: stride, stride // 2 :: stride]
        spacing = stride * (force.extent[1] - force.extent[0]) / inside.shape[1]
        shown = inside[some]
        axes.quiver(
            *points[some][shown].T,
            *vectors[some][shown].T,
            pivot="middle",
            units="xy",
            scale=1.2 * wheel.radius / spacing,
            width=0.06 * spacing,
        )
        axes.set(aspect="equal", title=force.title, xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        axes.use_sticky_edges = False
    wheel.draw(legend, [0, 1])
    if scale not in (0.0, 1.0):
        figure.suptitle(f"displacement × {scale:g}")


def _pixel_centers(raster: Raster) -> Floats:
    rows, columns = raster.values.shape[:2]
    left, right, bottom, top = raster.extent
    across = left + (np.arange(columns) + 0.5) * (right - left) / columns
    up = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    return np.stack(np.meshgrid(across, up), axis=-1)


def _continued(moves: Floats, inside: np.ndarray) -> Floats:
    """Pixels outside the body move with the nearest inside, so that none at its rim is torn."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    return np.nan_to_num(moves[tuple(nearest)])


def _magnification(moves: list[Raster]) -> float:
    size = max(max(np.diff(part.extent)[::2]) for part in moves)
    largest = max(np.abs(np.nan_to_num(part.values)).max() for part in moves)
    if largest == 0 or _VISIBLE * size <= largest <= size:
        return 1.0
    return float(10 ** np.floor(np.log10(0.3 * size / largest)))
