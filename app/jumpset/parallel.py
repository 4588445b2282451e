"""The few collective operations that code outside `fem` needs, with or without MPI."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jumpset.errors import InputError, SolveError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def launched_rank() -> int:
    """This process's number by the launcher's word, which holds even if MPI does not start."""
    return _first_set(_RANK_VARIABLES, 0)


def launched_size() -> int:
    return _first_set(_SIZE_VARIABLES, 1)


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
        if "mpi4py.MPI" not in sys.modules and not os.environ.keys() & _RANK_VARIABLES:
            return Team()
        try:
            team = Team().with_mpi()
        except ImportError:
            team = Team()
        if team.size == 1 and launched_size() > 1:
            raise InputError(
                f"The launcher started {launched_size()} processes, but they do not see each "
                "other: it belongs to another MPI than mpi4py does. `jumpset doctor` says more."
            )
        return team

    def with_mpi(self) -> "Team":
        """This team if it has a communicator, and else that of all ranks."""
        from mpi4py import MPI

        return Team(MPI.COMM_WORLD) if self.comm is None else self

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
