"""The control that a run starts from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jumpset.arrays import Floats, finite_array
from jumpset.control.cells import Cells
from jumpset.errors import InputError
from jumpset.study.stored.result import Result, load


def starting_control(start: Any, values: Floats) -> Callable[[Cells], Floats | None]:
    """`control.start` as a function of the cells: a value, a whole control or a stored result."""
    if start is None:
        return lambda cells: None
    stored = load(start) if isinstance(start, str) else start
    if isinstance(stored, Result):
        return lambda cells: _carried(stored, cells, values.shape[1:])
    numbers = finite_array("control.start", start)

    def spread(cells: Cells) -> Floats:
        shape = (len(cells), *values.shape[1:])
        if numbers.shape not in ((), shape[1:], shape):
            raise InputError(
                f"control.start has shape {numbers.shape}. It must be one value, a result's "
                f"folder, or a control of shape {shape}."
            )
        return np.broadcast_to(numbers, shape).copy()

    return spread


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
