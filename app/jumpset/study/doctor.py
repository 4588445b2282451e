"""What `jumpset doctor` finds out about an installation."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Literal, NamedTuple

from jumpset.errors import InputError
from jumpset.version import VERSION

_COUNT_RANKS = "from mpi4py import MPI; import os; os.write(1, b'ranks=%d ' % MPI.COMM_WORLD.size)"


class Finding(NamedTuple):
    subject: str
    verdict: Literal["ok", "note", "problem"]
    text: str


def examine() -> Iterator[Finding]:
    yield Finding("jumpset", "ok", f"{VERSION} on Python {platform.python_version()}")
    yield _compiler()
    try:
        versions = import_module("jumpset.fem.versions").stack_versions()
    except InputError as error:
        yield Finding("DOLFINx", "problem", str(error))
    else:
        yield from (Finding(subject, "ok", text) for subject, text in versions.items())
        yield _launcher()
    from jumpset.integer.milp.gurobi import licence

    yield Finding("HiGHS", "ok", import_module("highspy").Highs().version())
    yield Finding("Gurobi", "note", licence()[1])


def _compiler() -> Finding:
    """DOLFINx compiles each form as a Python extension, so try the compiler on Python.h."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if (path := shutil.which(command[0])) is None:
        return Finding("compiler", "problem", f"{command[0]} is missing. Install gcc, or set CC.")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        arguments = [*command, "-c", "probe.c", "-I", sysconfig.get_path("include")]
        if subprocess.run(arguments, cwd=folder, capture_output=True, check=False).returncode:
            fix = "Install Python's headers (python3-dev or python3-devel)."
            return Finding("compiler", "problem", f"{path} cannot compile with Python.h. {fix}")
    return Finding("compiler", "ok", path)


def _launcher() -> Finding:
    """Start two ranks with the mpirun on the PATH, and see whether they find each other."""
    own = Path(sys.executable).with_name("mpirun")
    path = shutil.which("mpirun") or (str(own) if own.exists() else None)
    if path is None:
        return Finding("mpirun", "note", "none is on the PATH, so runs are serial")
    fix = f"Use {own}." if own.exists() and path != str(own) else "Use the mpirun of mpi4py's MPI."
    try:
        done = subprocess.run(
            [path, "-n", "2", sys.executable, "-c", _COUNT_RANKS],
            capture_output=True,
            stdin=subprocess.DEVNULL,
            text=True,
            timeout=60,
            # Passed explicitly, since the MPI of this process adds variables behind Python.
            env=dict(os.environ),
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return Finding("mpirun", "problem", f"{path} did not start two ranks in a minute. {fix}")
    if done.stdout.count("ranks=2") == 2:
        return Finding("mpirun", "ok", f"{path} starts ranks that see each other")
    if "ranks=1" in done.stdout:
        fault = "belongs to another MPI: it starts separate copies of a run"
    else:
        fault = f"started no two ranks, and may be of another MPI ({done.stderr[:200].strip()})"
    return Finding("mpirun", "problem", f"{path} {fault}. {fix}")
