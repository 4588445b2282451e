"""The errors that reach users. Each message names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A run file, model, mesh or argument that cannot be used. Exit status 2."""


class SolveError(RuntimeError):
    """A solve that diverged or gave a number that is not finite. Exit status 1."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known name, or else all of them."""
    by_lower_case = {option.lower(): option for option in known}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(sorted(by_lower_case.values())) or 'nothing'}."
