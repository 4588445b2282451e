"""What every method takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, field_validator

from jumpset.arrays import Floats
from jumpset.control.values import allowed_values
from jumpset.errors import InputError
from jumpset.problem import Pictures, Problem
from jumpset.settings import NoneByName, Table

if TYPE_CHECKING:
    from jumpset.methods.monitor import Monitor


class ControlSettings(Table):
    """The keys of `[control]` that a method honours. A method adds its own in a subclass."""

    values: Any

    @field_validator("values")
    @classmethod
    def _check_values(cls, values: Any) -> Any:
        rows = values if isinstance(values, list) else []
        for entry in (entry for row in rows for entry in (row if isinstance(row, list) else [row])):
            if isinstance(entry, str | bool):
                raise InputError(f"control.values must hold numbers, not {entry!r}.")
        allowed = allowed_values(values, "control.values")
        return values if isinstance(values, dict | str) else allowed.tolist()

    @property
    def allowed(self) -> Floats:
        return allowed_values(self.values, "control.values")


class MethodSettings(Table):
    """The keys of `[method]` that a method honours. The monitor enforces the time limit."""

    time_limit: Annotated[Annotated[float, Field(gt=0)] | None, NoneByName] = None


@dataclass(frozen=True)
class Outcome:
    """A method's answer. `message` says in a sentence what `status` does and does not prove."""

    control: Floats
    status: str
    message: str
    objective: float
    tracking: float
    iterations: int
    lower_bound: float | None = None
    error_estimate: float | None = None
    #: Further entries of result.json.
    details: dict[str, Any] = field(default_factory=dict)
    #: The problem that `control` belongs to, if the method changed the discretization.
    problem: Problem | None = None
    pictures: Pictures = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """A method, called as `solve(problem, control_settings, method_settings, start, monitor)`.

    `start` is None or a control on the problem's cells, which may lie off the allowed values.
    """

    solve: Callable[[Any, Any, Any, Floats | None, "Monitor"], Outcome]
    control_settings: type[ControlSettings]
    method_settings: type[MethodSettings]
