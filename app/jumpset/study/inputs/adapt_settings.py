"""The `[adapt]` table."""

from typing import Annotated, Literal

from pydantic import Field

from jumpset.mesh_settings import MAX_STATE_CELLS
from jumpset.settings import AnyCase, Count, NoneByName, Table


class AdaptSettings(Table):
    """How the meshes are refined between optimizations, and when that ends."""

    strategy: Annotated[Literal["none", "dwr", "uniform"], AnyCase] = "none"
    max_dofs: Annotated[int, Field(ge=1, le=MAX_STATE_CELLS)] = 20_000
    max_levels: Count = 40
    tolerance: Annotated[Annotated[float, Field(gt=0)] | None, NoneByName] = None
    fraction: Annotated[float, Field(gt=0, le=1)] = 0.5
    refine_control: bool = True
