"""The few collective operations that code outside `fem` needs, with or without MPI."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from jumpset.errors import InputError, SolveError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
# Slurm numbers the batch script and the interactive shell from the top of the 32-bit range.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
#: The communicator that stands for all ranks inside `Team.divided`.
_groups: list[Any] = []


def has_launcher() -> bool:
    return bool(os.environ.keys() & _RANK_VARIABLES)


def launched_rank() -> int:
    """This process's number by the launcher's word, which holds even if MPI does not start."""
    return _first_set(_RANK_VARIABLES, 0)


def launched_size() -> int:
    return _first_set(_SIZE_VARIABLES, _slurm_tasks())


def solver_threads() -> int:
    """How many threads a library may start: one a rank or OMP_NUM_THREADS, and 0 for any number."""
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    ranks = mpi.COMM_WORLD.size if mpi and running else launched_size()
    return max(1, _first_set(["OMP_NUM_THREADS"], 1)) if ranks > 1 else 0


def _slurm_tasks() -> int:
    """The tasks that srun started. A batch script and a terminal are one, whatever was booked."""
    step = _first_set(["SLURM_STEP_ID", "SLURM_STEPID"], _FIRST_SPECIAL_STEP)
    if "SLURM_PTY_PORT" in os.environ:
        return 1
    booked = _first_set(["SLURM_NTASKS"], 1) if step < _FIRST_SPECIAL_STEP else 1
    return _first_set(["SLURM_STEP_NUM_TASKS"], booked)


def _unconnected() -> str:
    count = launched_size() if launched_size() > 1 else "several"
    fault = f"started {count} processes, but they do not see each other"
    if "SLURM_PROCID" in os.environ and not os.environ.keys() & _SIZE_VARIABLES:
        return (
            f"srun {fault}. Choose a process manager that mpi4py's MPI knows (srun --mpi=pmi2 or "
            "--mpi=pmix), or use its mpirun. Give independent runs an `srun --ntasks=1` each."
        )
    return (
        f"The launcher {fault}: it belongs to another MPI than mpi4py does. "
        "`jumpset doctor` says more."
    )


def _first_set(names: Sequence[str], default: int) -> int:
    texts = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in texts if text.isdigit()), default)


@dataclass(frozen=True)
class Team:
    """The ranks of a run. Every method is collective; `Team()` is one process without MPI."""

    comm: Any = None

    @staticmethod
    def world() -> "Team":
        """All ranks. MPI is started only under a launcher, or if the program has loaded it."""
        if "mpi4py.MPI" not in sys.modules and not has_launcher():
            return Team()
        try:
            team = Team().with_mpi()
        except ImportError:
            team = Team()
        if team.size == 1 and not _groups and (launched_size() > 1 or launched_rank() > 0):
            raise InputError(_unconnected())
        return team

    def with_mpi(self) -> "Team":
        """This team if it has a communicator, and else that of all ranks."""
        from mpi4py import MPI

        if self.comm is not None:
            return self
        return Team(_groups[-1] if _groups else MPI.COMM_WORLD)

    @contextmanager
    def divided(self, count: int) -> Iterator["Team"]:
        """This rank's among `count` groups of neighbours. Inside, it is taken for all ranks."""
        if count == 1:
            yield self
            return
        _groups.append(self.comm.Split(self.rank * count // self.size))
        try:
            yield Team(_groups[-1])
        finally:
            _groups.pop().Free()

    def wait_for_all(self) -> None:
        """A barrier for long waits, which leaves the core to others and lets signals through."""
        if self.size > 1:
            arrival = self.comm.Ibarrier()
            while not arrival.Test():
                time.sleep(0.005)

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else self.comm.rank

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    def gather[T](self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def on_root[T](self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0. Every rank gets its result, or raises its error."""
        return self.share(lambda _: work(), [None])[0]

    def share[S, T](self, work: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """`work` of each item, dealt out among the ranks. `work` must not be collective."""
        if self.size == 1:
            return [work(item) for item in items]
        mine: list[T] | InputError | SolveError
        try:
            mine = [work(item) for item in items[self.rank :: self.size]]
        except (InputError, SolveError) as error:
            mine = error
        shares = []
        for share in self.gather(mine):
            if isinstance(share, Exception):
                raise share
            shares.append(share)
        return [shares[index % self.size][index // self.size] for index in range(len(items))]
