"""A picture and a ParaView file for a problem that brings none of its own."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.cells import Cells
from jumpset.control.materials import Materials
from jumpset.study.outputs.mesh_files import write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def control_picture(cells: Cells, control: Floats) -> Callable[["Figure"], None]:
    def draw(figure: "Figure") -> None:
        panel = figure.subplots()
        centers = cells.centers
        materials = Materials.of(control, cells.volumes)
        if centers.shape[1] == 1:
            order = np.argsort(centers[:, 0])
            if materials is None:
                panel.plot(centers[order, 0], control[order], drawstyle="steps-mid")
                return
            panel.bar(centers[:, 0], 1, cells.volumes, color=materials.colours(control))
            panel.set(xlabel="x", yticks=[], ylim=(0, 1))
            materials.add_legend(figure)
            return
        if materials is not None:
            shade = materials.colours(control)
        else:
            shade = control if control.ndim == 1 else np.linalg.norm(control, axis=1)
        if cells.shape is not None and len(cells.shape) == 2:
            x, y = (centers[:, axis].reshape(cells.shape) for axis in range(2))
            shown: Any = panel.pcolormesh(x, y, shade.reshape(*cells.shape, *shade.shape[1:]))
        else:
            shown = panel.scatter(centers[:, 0], centers[:, 1], c=shade, s=8)
        panel.set(aspect="equal", xlabel="x", ylabel="y")
        if materials is not None:
            materials.add_legend(figure)
        else:
            figure.colorbar(shown, label="" if control.ndim == 1 else "length")

    return draw


def write_control_field(path: Path, cells: Cells, control: Floats) -> None:
    """The cells' centres as points that carry the control."""
    data = {"control": control, "volume": cells.volumes}
    write_vtu(path, 0, cells.centers, np.arange(len(cells))[:, None], data)
