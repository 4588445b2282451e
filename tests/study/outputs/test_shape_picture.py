import numpy as np
import pytest
from matplotlib.figure import Figure

from jumpset import Cells
from jumpset.control.tiling import Tiling
from jumpset.study.outputs.shape_picture import shape_picture


@pytest.mark.parametrize(
    ("inside", "outside", "clear", "faces"),
    [(1, 0, "0", 24), (0, 1, "1", 24), (0, 0, "0", 0), (1, 1, "0", 96)],
)
def test_the_body_is_shown_and_what_surrounds_it_is_clear(inside, outside, clear, faces):
    is_inside = np.abs(Cells.grid((4, 4, 4)).centers - 0.5).max(axis=1) < 0.25
    tiling = Tiling.of_grid(
        (4, 4, 4), np.zeros(3), np.ones(3), np.where(is_inside, inside, outside)
    )
    shape_picture(tiling, np.arange(2.0))(figure := Figure())
    figure.draw_without_rendering()
    assert f"The value {clear} is clear" in figure.get_suptitle()
    # A cube shows three of its sides, with two triangles for each square.
    for panel in figure.axes:
        assert sum(len(shown.get_paths()) for shown in panel.collections) == faces
