"""A grid of settings, run into one table and one plot."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from jumpset.errors import InputError, SolveError
from jumpset.parallel import Team
from jumpset.signals import stop_requested, stopping_on_signals
from jumpset.study import api
from jumpset.study.inputs.run_file import flattened, parse_value, split_setting
from jumpset.study.outputs.folder import Destination
from jumpset.study.outputs.progress import Display
from jumpset.study.outputs.report import png
from jumpset.study.stored.storage import (
    FORMAT,
    check_format,
    plain,
    reading,
    write_atomically,
    write_json,
    write_text,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CASES = 10_000
_MANIFEST = "sweep.json"
_COLUMNS = (
    *("status", "objective", "tracking", "total_variation", "lower_bound", "error_estimate"),
    *("iterations", "state_dofs", "control_cells", "ranks"),
    *("seconds.total", "seconds.pde", "seconds.subproblem", "message"),
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

type Grid = dict[str, list[Any]]


def parse_grid(settings: Iterable[str]) -> Grid:
    """Each text reads `KEY=a,b,c`, or `KEY=[...]` with a TOML list."""
    grid: Grid = {}
    for key, text in map(split_setting, settings):
        values = parse_value("", text)
        if not isinstance(values, list):
            values = parse_value("", f"[{text}]")
        if not isinstance(values, list):
            values = [parse_value(key, part.strip()) for part in text.split(",")]
        if key in grid or not values or any(values.count(value) > 1 for value in values):
            raise InputError(
                f"--vary {key} must appear once, with values that differ: {key}=a,b,c."
            )
        grid[key] = values
    if not grid:
        raise InputError("A sweep needs at least one --vary KEY=a,b,c.")
    if math.prod(map(len, grid.values())) > MAX_CASES:
        raise InputError(f"A sweep has at most {MAX_CASES:,} cases. Vary fewer values.")
    return grid


def sweep(
    run: str, grid: Grid, settings: dict[str, Any], destination: Destination, team: Team
) -> list[dict[str, Any]]:
    """Run every case in a folder of its own. One that fails gets a row that says why."""
    folder = destination.folder
    assert folder is not None
    if both := sorted(grid.keys() & settings.keys()):
        raise InputError(f"{both[0]} is given with both --set and --vary. Keep one.")
    cases = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    for case in cases:
        api.read_plan(run, settings | case, team)
    team.on_root(lambda: _claim(folder, destination, plain({"vary": grid, "set": settings})))
    display = Display(team.rank == 0)
    rows: list[dict[str, Any]] = []
    # A run forgets a signal that comes after its last iteration, so the sweep listens too.
    with stopping_on_signals(SimpleNamespace(interrupted=False)):
        for number, case in enumerate(cases, start=1):
            if any(team.gather(stop_requested())):
                break
            row = {"case": f"case-{number:03d}", **case}
            own = replace(destination, folder=folder / row["case"])
            rows.append(row := row | _run_case(run, settings | case, own))
            api.release_memory(team, thorough=True)
            team.on_root(lambda: _write_table(folder, grid, rows))
            outcome = f"objective {row['objective']:.8g}" if "objective" in row else row["message"]
            display.say(f"{number}/{len(cases)} {_caption(case, grid)}: {row['status']}, {outcome}")
        draw, plot = partial(_draw, grid, rows), folder / "sweep.png"
        team.on_root(lambda: write_atomically(plot, lambda file: file.write(png(draw))))
    if len(rows) < len(cases) or rows[-1]["status"] == "interrupted":
        display.say("The sweep was interrupted. The same command with --resume goes on from here.")
    return rows


def _run_case(run: str, settings: dict[str, Any], to: Destination) -> dict[str, Any]:
    try:
        result = api.run(run, settings, out=to.folder, resume=to.resume, overwrite=to.overwrite)
    except (InputError, SolveError) as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return {"status": status, "message": str(error)}
    return {key: value for key, value in flattened(result.summary).items() if key in _COLUMNS}


def _claim(folder: Path, destination: Destination, request: dict[str, Any]) -> None:
    manifest = folder / _MANIFEST
    if manifest.exists() and not destination.overwrite:
        if not destination.resume:
            raise InputError(
                f"{folder} already holds a sweep. "
                "Use --resume to go on with it, --overwrite to replace it, or another --out."
            )
        with reading(manifest):
            stored = json.loads(manifest.read_bytes())
            check_format(stored["format"], manifest)
            before = {option: list(stored[option].items()) for option in request}
        for option, entries in request.items():
            if before[option] != list(entries.items()):
                raise InputError(
                    f"The sweep in {folder} had --{option} {stored[option]}, not {entries}. "
                    "Resume with the same options, or use another --out."
                )
    destination.create()
    write_json(manifest, {"format": FORMAT, **request})


def _write_table(folder: Path, grid: Grid, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["case", *grid, *_COLUMNS], extrasaction="ignore")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_text(folder / "sweep.csv", text.getvalue())


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _caption(row: dict[str, Any], keys: Iterable[str]) -> str:
    return ", ".join(f"{key} = {row[key]}" for key in keys)


def _draw(grid: Grid, rows: list[dict[str, Any]], figure: "Figure") -> None:
    """Objective and time against the first key, with a line for each choice of the others."""
    from matplotlib import rc_context

    key, *others = grid
    is_numeric = all(type(value) in (int, float) for value in grid[key])
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if "objective" in row:
            lines.setdefault(_caption(row, others), []).append(row)
    figure.set_size_inches(11, 4.5)
    for panel, column in zip(figure.subplots(1, 2), ("objective", "seconds.total"), strict=True):
        for label, line in lines.items():
            places = [row[key] if is_numeric else grid[key].index(row[key]) for row in line]
            points = sorted(zip(places, (row[column] for row in line), strict=True))
            panel.plot(*zip(*points, strict=True), "o-" if is_numeric else "o", label=label)
        if is_numeric and 0 < 8 * min(grid[key]) <= max(grid[key]):
            panel.set_xscale("log")
        with rc_context({"text.parse_math": False}):
            if others and lines:
                panel.legend(fontsize="small")
        if not is_numeric:
            panel.set_xticks(range(len(grid[key])), map(str, grid[key]), parse_math=False)
        panel.set_xlabel(key, parse_math=False)
        panel.set_ylabel(column)
        panel.grid(alpha=0.3)
