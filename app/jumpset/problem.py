"""What a method may ask of a problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from jumpset.arrays import Floats
from jumpset.control.cells import Cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Pictures for the report, by title. Each function draws into an empty figure, on rank 0 alone.
type Pictures = dict[str, Callable[["Figure"], None]]


class Problem(Protocol):
    """An objective over controls that have one row for each cell.

    A control has shape `(len(cells),)` for scalar values and `(len(cells), m)` for vectors.
    Under MPI every rank makes the same calls with the whole control and gets the same numbers.
    A call that cannot be answered raises `SolveError`.

    A problem may also have:

    - `convex`: true if `value` is convex in the control, which makes lower bounds possible.
    - `hessian_action(control, direction)`: the derivative of `gradient` along `direction`.
    - `hessian(control)`: that derivative as a SciPy sparse matrix over the flattened control.
    - `pictures(control)`: `Pictures` for the report.
    """

    @property
    def cells(self) -> Cells: ...

    def value(self, control: Floats) -> float:
        """The objective, without total variation or other penalties."""

    def gradient(self, control: Floats) -> Floats:
        """The partial derivatives of `value`: the L² gradient integrated over each cell."""
