"""Timing whole runs, printing tables and choosing sections."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

os.environ.setdefault("UCX_TLS", "self,sm")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

BIN = Path(sys.executable).parent
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def published(name: str) -> Path | None:
    """The published data kept beside the checkout, or None after saying that it is absent."""
    if (SHARED_DATA / name).exists():
        return SHARED_DATA / name
    print(f"Skipped: the published data '{name}' is not beside this checkout.\n")
    return None


def timed_run(run: str, *settings: str, ranks: int = 1, out: str | None = None) -> dict[str, Any]:
    """result.json of `jumpset run`, with the process's `wall` seconds and `megabytes`.

    `megabytes` is the peak resident memory of the largest rank, times the number of ranks.
    """
    launcher = [] if ranks == 1 else [str(BIN / "mpirun"), "-n", str(ranks)]
    flags = [part for setting in settings for part in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, str(BIN / "jumpset"), "run", run, *flags, "--out", out or folder]
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=dict(os.environ))
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - started
        if status != 0:
            raise SystemExit(f"Failed: {' '.join(command)}")
        result = json.loads((Path(out or folder) / "result.json").read_text())
    return result | {"wall": wall, "megabytes": ranks * usage.ru_maxrss / 1024}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def run_sections(*sections: Callable[[], None]) -> None:
    """Call the functions that the arguments name, or else all of them."""
    by_name = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(by_name):
        raise SystemExit(f"Choose sections from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
