"""Choosing the sections of a benchmark on the command line."""

import sys
from collections.abc import Callable


def run_sections(*sections: Callable[[], None]) -> None:
    """Call the functions that the arguments name, or else all of them."""
    by_name = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(by_name):
        raise SystemExit(f"Choose sections from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
