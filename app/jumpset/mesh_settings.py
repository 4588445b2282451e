"""The tables that describe the state mesh and the control mesh."""

import math
from typing import Annotated, Literal

from pydantic import Field

from jumpset.control.cells import MAX_CELLS
from jumpset.errors import InputError
from jumpset.settings import AnyCase, Count, Table


class MeshSettings(Table):
    """The `[mesh]` table: a built-in shape, or a file that replaces it."""

    shape: Annotated[Literal["interval", "rectangle", "box"], AnyCase] = "rectangle"
    cells: Count | list[Count] = 32
    lower: float | list[float] = 0.0
    upper: float | list[float] = 1.0
    cell_type: Annotated[
        Literal["simplex", "crossed", "left", "right", "quadrilateral", "hexahedron"], AnyCase
    ] = "simplex"
    file: str | None = None
    refinements: Annotated[int, Field(ge=0)] = 0

    def box(self) -> tuple[tuple[int, ...], tuple[float, ...], tuple[float, ...]]:
        """The shape's cells a side, lower corner and upper corner, with an entry for each axis."""
        dimension = ("interval", "rectangle", "box").index(self.shape) + 1
        cells, lower, upper = (
            per_axis(f"mesh.{key}", getattr(self, key), dimension)
            for key in ("cells", "lower", "upper")
        )
        if any(low >= high for low, high in zip(lower, upper, strict=True)):
            raise InputError(f"mesh.upper {upper} must exceed mesh.lower {lower} on every axis.")
        if math.prod(cells) > MAX_CELLS:
            raise InputError(
                f"mesh.cells = {self.cells} gives {math.prod(cells):,} boxes, past the limit of "
                f"{MAX_CELLS:,}. Ask for fewer cells a side."
            )
        return cells, lower, upper


class ControlMeshSettings(Table):
    """The keys of `[control]` that say where the control of a finite-element model lives."""

    mesh: Annotated[Literal["auto"], AnyCase] = "auto"


def per_axis[T](key: str, entry: T | list[T], dimension: int) -> tuple[T, ...]:
    if not isinstance(entry, list):
        return (entry,) * dimension
    if len(entry) != dimension:
        raise InputError(f"{key} must be one number, or one for each of the {dimension} axes.")
    return tuple(entry)
