"""How any part hands pictures to the report, without loading Matplotlib."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Pictures for the report, by title. Each function draws into an empty figure, on rank 0 alone.
type Pictures = dict[str, Callable[["Figure"], None]]
