"""The few collective operations that code outside `fem` needs, with or without MPI."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jumpset.errors import InputError, SolveError


@dataclass(frozen=True)
class Team:
    """The ranks of a run. Every method is collective; `Team()` is one process without MPI."""

    comm: Any = None

    @staticmethod
    def world() -> "Team":
        try:
            from mpi4py import MPI
        except ImportError:
            return Team()
        return Team(MPI.COMM_WORLD)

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
