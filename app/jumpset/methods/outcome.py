"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any

from jumpset.arrays import Floats
from jumpset.drawing import Pictures
from jumpset.problem import Problem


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
