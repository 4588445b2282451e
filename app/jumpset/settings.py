"""The base of every table in a run file, and the table that configures PETSc."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from jumpset.errors import InputError


class Table(BaseModel):
    """Strict: an unknown key, a wrong type or a NaN is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _lower_case(name: Any) -> Any:
    return name.strip().lower() if isinstance(name, str) else name


def _none_by_name(value: Any) -> Any:
    return None if _lower_case(value) == "none" else value


#: `Annotated[Literal["a", "b"], AnyCase]` accepts a name in any letter case.
AnyCase = BeforeValidator(_lower_case)
#: `Annotated[int | None, NoneByName]` accepts "none", since TOML has no null.
NoneByName = BeforeValidator(_none_by_name)

Count = Annotated[int, Field(ge=1)]


class SolverSettings(Table):
    """The `[solver]` table: how PETSc solves the state and the adjoint."""

    linear: Annotated[Literal["auto", "direct", "multigrid"], AnyCase] = "auto"
    petsc: dict[str, str | bool | int | float] = Field(default_factory=dict)

    @field_validator("petsc")
    @classmethod
    def _without_dashes(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {name.lstrip("-"): value for name, value in options.items()}

    @property
    def newton_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.petsc.items() if name.startswith("snes_")}

    def refuse_newton_options(self) -> None:
        for name in self.newton_options:
            raise InputError(
                f"solver.petsc.{name} is for nonlinear equations, and this one is linear. "
                "Remove it."
            )

    @property
    def linear_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.petsc.items() if not name.startswith("snes_")}
