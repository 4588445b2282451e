"""Array types, and the check that users' numbers go through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jumpset.errors import InputError

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


def finite_array(name: str, numbers: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """`numbers` as contiguous floats, or an `InputError` that mentions `name`."""
    try:
        array = np.asarray(numbers, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers with rows of equal length.") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; it must have shape {shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite.")
    return array


def distances_between(values: Floats) -> Floats:
    """Between any two of a few numbers or vectors. SciPy's `cdist` is slow to import."""
    points = values.reshape(len(values), -1)
    return np.asarray(np.linalg.norm(points[:, None] - points, axis=2))
