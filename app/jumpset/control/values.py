"""The finite set of values that a control may take."""

from typing import Any

import numpy as np

from jumpset.arrays import Floats, Indices, finite_array
from jumpset.errors import InputError


def allowed_values(values: Any, name: str = "values") -> Floats:
    """A checked set, in the order given: shape `(k,)` for numbers, `(k, m)` for vectors."""
    array = finite_array(name, values)
    if array.ndim not in (1, 2) or array.size == 0 or len(array) < 2:
        raise InputError(f"{name} must list at least two numbers, or two vectors of one length.")
    distinct, counts = np.unique(array + 0.0, axis=0, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name} lists {distinct[counts.argmax()].tolist()} twice; remove one.")
    return array[:, 0].copy() if array.shape[1:] == (1,) else array


def nearest_value(control: Floats, values: Floats) -> Indices:
    """For each row of `control`, the index of the nearest value (the first of equals)."""
    rows = control.reshape(len(control), -1)
    nearest = np.zeros(len(rows), dtype=np.int64)
    least = np.full(len(rows), np.inf)
    for index, value in enumerate(values.reshape(len(values), -1)):
        distance = np.square(rows - value).sum(axis=1)
        nearest[distance < least] = index
        least = np.minimum(least, distance)
    return nearest


def resting_control(cell_count: int, values: Floats) -> Floats:
    """The default start: the allowed value nearest to zero, in every cell."""
    index = nearest_value(np.zeros_like(values[:1]), values)[0]
    return values[np.full(cell_count, index)]
