import numpy as np
import pytest
from PIL import Image

from jumpset import Cells, InputError
from jumpset.study.inputs.start import starting_control

VALUES = np.array([4.0, 0.0, 1.0])


class OnGrid:
    cells = Cells.grid((4, 2), (8.0, 1.0), (-3.0, 5.0))


def start_from(path, values=VALUES):
    return starting_control(str(path), values, OnGrid())(OnGrid.cells)


@pytest.mark.parametrize(
    "array",
    [
        [0, 1, 0, 1, 4, 0.5, 4, 0.5],
        [[0, 1], [4, 0.5]],
        np.kron([[0, 1], [4, 0.5]], np.ones((7, 3))),
    ],
)
def test_an_array_file_is_a_control_or_a_grid_of_any_size(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    assert start_from(tmp_path / "a.npy").tolist() == [0, 1, 0, 1, 4, 0.5, 4, 0.5]
    np.save(tmp_path / "a.npy", np.stack([array, array], axis=-1)[..., [0, 1, 1]])
    assert start_from(tmp_path / "a.npy", np.eye(3))[:, 2].tolist() == [0, 1, 0, 1, 4, 0.5, 4, 0.5]


def test_the_greys_of_an_image_become_the_nearest_values(tmp_path):
    Image.fromarray(np.array([[70, 250], [5, 0]], dtype=np.uint8)).save(tmp_path / "a.bmp")
    assert start_from(tmp_path / "a.bmp").tolist() == [0, 1, 0, 1, 0, 4, 0, 4]
    with pytest.raises(InputError, match="cannot give vector values"):
        start_from(tmp_path / "a.bmp", np.eye(2))


def test_an_array_of_another_shape_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros(7))
    with pytest.raises(InputError, match=r"shape \(7,\).*shape \(8,\), or a grid"):
        start_from(tmp_path / "a.npy")
