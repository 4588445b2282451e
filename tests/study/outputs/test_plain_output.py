import numpy as np
import pytest
from matplotlib.figure import Figure

from helpers.quadratics import uneven
from jumpset import Cells
from jumpset.study.outputs.plain_output import control_picture


@pytest.mark.parametrize("cells", [Cells.grid(12), Cells.grid((3, 4)), uneven((2, 2, 3))])
def test_materials_are_named_with_their_share_of_the_volume(cells):
    control, figure = np.array([[0.0, 0], [1, 0], [0, 1]]).repeat([6, 4, 2], axis=0), Figure()
    figure.set_layout_engine("constrained")
    control_picture(cells, control)(figure)
    figure.draw_without_rendering()
    shares = [part.sum() / cells.volumes.sum() for part in np.split(cells.volumes, [6, 10])]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        f"{name}: {share:.1%}"
        for name, share in zip(["(0, 0)", "(1, 0)", "(0, 1)"], shares, strict=True)
    ]
