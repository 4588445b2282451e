"""Dealing a sweep's cases out to groups of ranks, each of which takes the next when it is free.

The groups talk through files, since a rank that is busy with a case answers no MPI message.
"""

import json
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jumpset.parallel import Team
from jumpset.signals import request_stop, stop_requested
from jumpset.study.stored.storage import reading, write_text, writing

_POLL_SECONDS = 0.5

type Row = dict[str, Any]


class CaseQueue:
    """One group's view of the cases, which are numbered from 1."""

    def __init__(self, folder: Path, count: int, group: Team) -> None:
        self.folder, self.group = folder, group
        self._untried = iter(range(1, count + 1))
        self._stop = folder / "stop"
        self._rows: dict[int, Row] = {}

    def take(self) -> int | None:
        """The group's next case, unless none is left or any rank was asked to stop. Collective."""
        stopping = any(self.group.gather(stop_requested()))
        return self.group.on_root(lambda: self._claim(stopping))

    def finish(self, number: int, row: Row) -> None:
        write_text(self.folder / f"{number}.json", json.dumps(row))

    def rows(self) -> dict[int, Row]:
        """What all groups have finished so far, by number."""
        with reading(self.folder):
            for path in self.folder.glob("[0-9]*.json"):
                if int(path.stem) not in self._rows:
                    self._rows[int(path.stem)] = json.loads(path.read_bytes())
        return self._rows

    def _claim(self, stopping: bool) -> int | None:
        with writing(self.folder):
            if stopping:
                self._stop.touch()
            if not self._stop.exists():
                for number in self._untried:
                    with suppress(FileExistsError):
                        (self.folder / str(number)).mkdir()
                        return number
        return None

    @contextmanager
    def sharing_stops(self) -> Iterator[None]:
        """Pass a signal that only some ranks have received on to the other groups' cases."""
        done = threading.Event()

        def watch() -> None:
            while self.group.rank == 0 and not done.wait(_POLL_SECONDS):
                if self._stop.exists():
                    request_stop()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()


@contextmanager
def case_queue(folder: Path, count: int, team: Team, groups: int) -> Iterator[CaseQueue]:
    """Inside, `Team.world()` is this rank's group. Collective."""
    shared = folder / ".queue"

    def empty() -> None:
        shutil.rmtree(shared, ignore_errors=True)
        with writing(folder):
            shared.mkdir()

    team.on_root(empty)
    with team.divided(groups) as group:
        queue = CaseQueue(shared, count, group)
        with queue.sharing_stops():
            yield queue
    team.wait_for_all()
    team.on_root(lambda: shutil.rmtree(shared, ignore_errors=True))
