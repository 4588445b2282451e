"""The control that a run starts from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jumpset.arrays import Floats, finite_array
from jumpset.control.cells import Cells
from jumpset.control.tiling import box_around
from jumpset.control.values import nearest_value
from jumpset.errors import InputError
from jumpset.problem import LiesOnMesh, Problem
from jumpset.readers.grids import in_boxes, is_grid_file, is_image, read_grid
from jumpset.study.stored.result import Result, load


def starting_control(
    start: Any, values: Floats, problem: Problem
) -> Callable[[Cells], Floats | None]:
    """`control.start` as a function of the cells: a value, a control, a result or a file."""
    if start is None:
        return lambda cells: None
    if isinstance(start, str) and is_grid_file(path := Path(start)) and not path.is_dir():
        array = _shades(path, values) if is_image(path) else read_grid(path)
        box = problem.box() if isinstance(problem, LiesOnMesh) else box_around(problem.cells)
        return lambda cells: _laid_out(array, path, box, cells, values.shape[1:])
    stored = load(start) if isinstance(start, str) else start
    if isinstance(stored, Result):
        return lambda cells: _carried(stored, cells, values.shape[1:])
    numbers = finite_array("control.start", start)

    def spread(cells: Cells) -> Floats:
        shape = (len(cells), *values.shape[1:])
        if numbers.shape not in ((), shape[1:], shape):
            raise InputError(
                f"control.start has shape {numbers.shape}. It must be one value, a result's "
                f"folder, a .npy file, an image, or a control of shape {shape}."
            )
        return np.broadcast_to(numbers, shape).copy()

    return spread


def _shades(path: Path, values: Floats) -> Floats:
    """Black is the least value and white the greatest; a grey is the value nearest to it."""
    if values.ndim > 1:
        raise InputError(f"The image {path} cannot give vector values. Start from a .npy file.")
    shades = values.min() + np.ptp(values) * read_grid(path)
    return values[nearest_value(shades.ravel(), values)].reshape(shades.shape)


def _laid_out(
    array: Floats, path: Path, box: tuple[Floats, Floats], cells: Cells, shape: tuple[int, ...]
) -> Floats:
    """An array with a row for each cell is the control. Any other is a grid that fills `box`."""
    dim, control_shape = cells.centers.shape[1], (len(cells), *shape)
    if array.shape in (control_shape, (*control_shape, 1)) and not is_image(path):
        return array.reshape(control_shape).copy()
    if array.ndim != dim + len(shape) or array.shape[dim:] != shape:
        grid = ", ".join([*(f"n{axis + 1}" for axis in range(dim)), *map(str, shape)])
        raise InputError(
            f"control.start: {path} has shape {array.shape}. It must be a control of shape "
            f"{control_shape}, or a grid of shape ({grid}) with an axis for each coordinate."
        )
    lower, upper = box
    return in_boxes(array, (cells.centers - lower) / np.where(upper > lower, upper - lower, 1))


def _carried(stored: Result, cells: Cells, value_shape: tuple[int, ...]) -> Floats:
    """Each cell takes the value of the stored cell whose centre is nearest."""
    if stored.control.shape[1:] != value_shape or stored.centers.shape[1] != cells.centers.shape[1]:
        raise InputError(
            f"control.start holds values of shape {stored.control.shape[1:]} in "
            f"{stored.centers.shape[1]}D, but this run has values of shape {value_shape} in "
            f"{cells.centers.shape[1]}D. Start from a result of the same problem."
        )
    if np.array_equal(stored.centers, cells.centers):
        return stored.control.copy()
    from scipy.spatial import KDTree

    return stored.control[KDTree(stored.centers).query(cells.centers)[1]]
