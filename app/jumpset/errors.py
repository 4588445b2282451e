"""The errors that reach users. Each message names the cause and the fix."""

import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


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


@contextmanager
def user_code(what: str) -> Iterator[None]:
    """Turn an exception in a user's code into an `InputError` that names its file and line."""
    try:
        yield
    except (InputError, SolveError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{what} failed{_place(error)}: {type(error).__name__}: {error}"
        ) from error


def _place(error: BaseException) -> str:
    """The innermost line of the traceback that lies in neither jumpset nor a library."""
    ours = (str(Path(__file__).parent), sysconfig.get_path("stdlib"), "<")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(ours) and "-packages" not in frame.filename:
            return f" at {frame.filename}, line {frame.lineno}"
    return ""
