"""Running the product as users do."""

import fcntl
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODELS = ROOT / "tests" / "models"
SCRIPTS = ROOT / "tests" / "helpers" / "scripts"
FORMAT_1 = ROOT / "tests" / "stored" / "format-1"
BIN = Path(sys.executable).parent


def shared_data(name):
    """A folder or file of the published data kept beside the checkout, or skip."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the published data '{name}' is not beside this checkout")
    return path


def launcher(ranks):
    return [] if ranks == 1 else [str(BIN / "mpirun"), "-n", str(ranks)]


def launch(arguments, ranks=1, cwd=None, timeout=300):
    with open(__file__) as lock:
        # Ranks spin while they wait, so two jobs at once take longer than one after the other.
        if ranks > 1:
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
        return subprocess.run(
            [*launcher(ranks), *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=cwd,
            timeout=timeout,
            # Passed explicitly, since an MPI started in this process adds variables behind Python.
            env=dict(os.environ),
            check=False,
        )


def cli(*arguments, ranks=1, cwd=None):
    """`jumpset ARGUMENTS`, as a finished process."""
    return launch([BIN / "jumpset", *arguments], ranks, cwd)


def set_flags(settings):
    return [part for setting in settings for part in ("--set", setting)]


def run_cli(run, out, *settings, ranks=1, resume=False):
    """`jumpset run` with `KEY=VALUE` settings. It must succeed; returns result.json."""
    flags = [*set_flags(settings), *["--resume"] * resume]
    done = cli("run", run, "--out", out, *flags, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads((Path(out) / "result.json").read_text())


def run_script(path, *arguments, ranks=1):
    """Run a Python file that must succeed; returns the JSON on its last line of output."""
    done = launch([sys.executable, path, *arguments], ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def signalled(name, iteration, run, out, *settings, ranks=1):
    """`jumpset run` with a checkpoint at every iteration, sent a signal in the given one."""
    flags = set_flags([*settings, "output.checkpoint_seconds=0"])
    script = [sys.executable, SCRIPTS / "signal_after.py", name, iteration]
    return launch([*script, "run", run, "--out", out, *flags], ranks)


def assert_one_error(done, status, *phrases):
    """The process ended with this status and a single message that holds the phrases."""
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr
    assert done.stderr.count("jumpset: error:") == 1, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr
