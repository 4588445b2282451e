"""The example runs that ship with jumpset."""

import re
import shutil
from pathlib import Path

from jumpset.errors import InputError, suggestion
from jumpset.study.stored.storage import writing

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the examples inside the package, a checkout at its root.
_EXAMPLES = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parents[1]
_REFERENCE = re.compile(r'"\.\./((?:forms|meshes|runs)/[^"]+)"')


def bundled_runs() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_EXAMPLES / "runs").glob("*.toml"))}


def description(run: Path) -> str:
    """The comment on a run file's first line."""
    return run.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def find_run(run: str | Path) -> Path:
    """The run file at this path, or else the bundled run of this name."""
    path = Path(run).expanduser()
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    return _bundled(str(run), "There is no run file or bundled run")


def copy_run(name: str, folder: Path) -> Path:
    """Copy a bundled run with the files that it names. Returns the new run file."""
    run = _bundled(name, "There is no bundled run")
    text = run.read_text(encoding="utf-8")
    with writing(folder):
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} exists and is not empty. Name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for reference in _REFERENCE.findall(text):
            source = _EXAMPLES / reference
            shutil.copyfile(source, folder / source.name)
            if (geometry := source.with_suffix(".geo")).exists():
                shutil.copyfile(geometry, folder / geometry.name)
        beside = _REFERENCE.sub(lambda match: f'"{Path(match[1]).name}"', text)
        (folder / run.name).write_text(beside, encoding="utf-8")
    return folder / run.name


def _bundled(name: str, complaint: str) -> Path:
    runs = bundled_runs()
    if name.lower() not in runs:
        raise InputError(f"{complaint} named '{name}'. {suggestion(name, runs)}")
    return runs[name.lower()]
