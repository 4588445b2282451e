"""Reporting a failure, and ending all ranks when one fails."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from jumpset.errors import InputError, SolveError
from jumpset.parallel import Team

# How long a failed rank waits for the others to fail too.
_GRACE_SECONDS = 3.0


def report_failure(error: BaseException) -> None:
    if os.environ.get("JUMPSET_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, InputError | SolveError):
        text = str(error)
    elif isinstance(error, KeyboardInterrupt):
        text = "Interrupted before a result was written. --resume goes on from a checkpoint."
    elif isinstance(error, MemoryError):
        text = "The memory ran out. Use a coarser mesh, or ranks on more machines."
    else:
        text = f"Unexpected {type(error).__name__}: {error} (JUMPSET_TRACEBACK=1 shows where)"
    sys.stderr.write(f"jumpset: error: {text}\n")
    sys.stderr.flush()


def exit_status(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def failing_together(team: Team) -> Iterator[None]:
    """Let an error through if every rank has one. Otherwise report it and end all ranks.

    The other ranks may be waiting in a collective call, where no exception can reach them.
    """
    if team.size == 1:
        yield
        return
    comm = team.comm.Dup()
    try:
        yield
        comm.Barrier()
    except BaseException as error:
        notices = [comm.isend(None, rank) for rank in range(team.size)]
        failed: set[int] = set()
        deadline = time.monotonic() + _GRACE_SECONDS
        while len(failed) < team.size and time.monotonic() < deadline:
            for rank in set(range(team.size)) - failed:
                if comm.iprobe(rank):
                    comm.recv(source=rank)
                    failed.add(rank)
            time.sleep(0.001)
        if len(failed) < team.size:
            if team.rank > min(failed):
                time.sleep(10 * _GRACE_SECONDS)
            report_failure(error)
            # The launcher needs a moment to pass the message on; MPI's own says nothing more.
            time.sleep(0.3)
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
            team.comm.Abort(exit_status(error))
        for notice in notices:
            notice.wait()
        raise
    finally:
        comm.Free()
