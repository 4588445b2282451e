"""The folder that a run writes to."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from jumpset.arrays import Floats
from jumpset.control.tiling import Tiling
from jumpset.errors import InputError, SolveError
from jumpset.methods.outcome import Outcome
from jumpset.parallel import Team
from jumpset.problem import HasPictures, Problem, WritesFields
from jumpset.study.outputs.plain_output import control_picture, write_control_field
from jumpset.study.outputs.regions import MESH_FILE, SURFACE_FILES, value_tiling, write_regions
from jumpset.study.outputs.report import REPORT_FILE, write_report
from jumpset.study.outputs.shape_picture import shape_picture
from jumpset.study.stored.checkpoint import CHECKPOINT_FILE, Checkpoint, read_checkpoint
from jumpset.study.stored.result import CONTROL_FILE, SUMMARY_FILE, Result, store
from jumpset.study.stored.storage import writing


@dataclass(frozen=True)
class Destination:
    """Where a run writes, and what it does about an earlier one there. No folder, no files."""

    folder: Path | None = None
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("Give either resume or overwrite, not both.")
        if self.folder is None and (self.resume or self.overwrite):
            raise InputError("resume and overwrite need a folder: give `out`.")

    def inspect(self) -> Checkpoint | None:
        """The checkpoint to resume from, if any. Refuses a folder that cannot be used."""
        if self.folder is None:
            return None
        with writing(self.folder):
            existing = next(path for path in (self.folder, *self.folder.parents) if path.exists())
            tempfile.TemporaryFile(dir=existing).close()
            ours = (SUMMARY_FILE, CONTROL_FILE, REPORT_FILE, CHECKPOINT_FILE)
            present = [name for name in ours if (self.folder / name).exists()]
        if self.resume and CHECKPOINT_FILE in present:
            return read_checkpoint(self.folder)
        if present and not self.overwrite:
            go_on = "--resume to go on with it, " if CHECKPOINT_FILE in present else ""
            raise InputError(
                f"{self.folder} already holds a run ({present[0]}). "
                f"Use {go_on}--overwrite to replace it, or another --out."
            )
        return None

    def create(self) -> None:
        if self.folder is not None:
            with writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)


def default_folder(name: str, reuse: bool) -> Path:
    """results/NAME, then results/NAME-2 and so on: the first free one, or the last one used."""
    numbered = (Path("results", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    used = None
    while (folder := next(numbered)).exists():
        used = folder
    return used if reuse and used else folder


def write_result(
    folder: Path,
    name: str,
    result: Result,
    outcome: Outcome,
    problem: Problem,
    values: Floats,
    team: Team,
) -> None:
    """The numbers first, so that a failure to draw them cannot lose them. Collective."""
    team.on_root(lambda: store(result, folder))
    tiling = _write_fields(folder, problem, result, values, team)
    if isinstance(problem, HasPictures):
        pictures = problem.pictures(result.control)
    else:
        pictures = {"Control": control_picture(problem.cells, result.control)}
    if tiling is not None and tiling.dim == 3:
        first = dict(itertools.islice(pictures.items(), 1))
        pictures = first | {"Shape of the control": shape_picture(tiling, values)} | pictures
    team.on_root(lambda: write_report(folder, name, result.summary, pictures | outcome.pictures))


def _write_fields(
    folder: Path, problem: Problem, result: Result, values: Floats, team: Team
) -> Tiling | None:
    """Returns the region of each value, at least on rank 0, if the cells have shapes."""
    staging = folder / ".fields.partial"

    def prepare() -> None:
        with writing(staging):
            # These belong to the result that has just been replaced.
            for name in (REPORT_FILE, "fields.xdmf", "fields.h5", "fields.vtu", MESH_FILE):
                (folder / name).unlink(missing_ok=True)
            for path in folder.glob(SURFACE_FILES):
                path.unlink()
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()

    def publish() -> None:
        with writing(folder):
            if not isinstance(problem, WritesFields):
                write_control_field(staging / "fields.vtu", problem.cells, result.control)
            if tiling is not None:
                write_regions(staging, tiling, values)
            for path in staging.iterdir():
                path.replace(folder / path.name)
            staging.rmdir()

    team.on_root(prepare)
    try:
        if isinstance(problem, WritesFields):
            with _library_errors_hidden():
                problem.write_fields(staging, result.control)
    except SolveError:
        raise
    except (InputError, RuntimeError, OSError) as error:
        shutil.rmtree(staging, ignore_errors=True)
        raise InputError(
            f"The fields cannot be written to {folder}. The control and result.json are there. "
            "Free some space, then repeat the command with --resume."
        ) from error
    tiling = value_tiling(problem, result.control, values)
    team.on_root(publish)
    return tiling


@contextmanager
def _library_errors_hidden() -> Iterator[None]:
    """HDF5 prints pages of its own when the disk is full."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as void:
            os.dup2(void.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
