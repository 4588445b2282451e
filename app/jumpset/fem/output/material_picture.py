"""A vector-valued control as materials, unless it is a force."""

from functools import partial
from typing import TYPE_CHECKING

import dolfinx
import numpy as np

from jumpset.arrays import Floats
from jumpset.control.materials import Materials
from jumpset.drawing import Pictures
from jumpset.fem.output.field_pictures import field_picture, space_labels
from jumpset.fem.output.force_picture import force_picture
from jumpset.fem.output.rasters import Raster, rasters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def vector_pictures(
    field: dolfinx.fem.Function,
    state: dolfinx.fem.Function,
    control: Floats,
    volumes: Floats,
    in_operator: bool,
) -> Pictures:
    """Collective. Vectors have a direction if an entry is negative, or they load a vector state."""
    mesh = field.function_space.mesh
    dimension, count = mesh.topology.dim, control.shape[1]
    is_load = not in_operator and count == dimension <= np.prod(state.ufl_shape)
    if is_load or (control < 0).any():
        if dimension > 1 and (count == 2 or count == dimension == mesh.geometry.dim):
            return force_picture(field, state, control)
    elif (materials := Materials.of(control, volumes)) is not None:
        return {"Control": partial(_draw, rasters(field), materials)}
    parts = (field.sub(index).collapse() for index in range(count))
    return {f"Control, component {k + 1}": field_picture(part) for k, part in enumerate(parts)}


def _draw(slices: list[Raster], materials: Materials, figure: "Figure") -> None:
    if len(slices) > 1:
        figure.set_size_inches(12, 3.8)
    for panel, part in zip(figure.subplots(1, len(slices), squeeze=False)[0], slices, strict=True):
        colours, names = materials.colours(part.values), ["xyz"[axis] for axis in part.axes]
        if len(names) == 1:
            panel.imshow(colours[None], extent=(*part.extent, 0, 1), aspect="auto")
            panel.set(xlabel=names[0], yticks=[])
            continue
        panel.imshow(colours, origin="lower", extent=part.extent, interpolation="none")
        panel.set(title=part.title, xlabel=names[0], ylabel=names[1])
        space_labels(panel)
    materials.add_legend(figure)
