"""Networks with routes for materials, read from text files."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.errors import InputError
from jumpset.readers.text import read_text

MAX_LINES = 5_000_000
#: What follows the first word of each kind of line. The last field may be left out.
_FIELDS = {
    "vertex": ("name", "x", "y", "z"),
    "edge": ("from", "to", "length"),
    "route": ("source", "sink", "amount"),
}
_FIRST_SEPARATOR = re.compile(r"""^\s*"?(?:vertex|edge|route)"?[^\S\t\n]*([,;|\t]?)""", re.I | re.M)
# Within a line the sign must stand alone, so that a spreadsheet's #DIV/0! is not skipped.
_COMMENT = re.compile(r"(?<!\S)#(?!\S)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)


@dataclass(frozen=True, eq=False)
class Network:
    """`edges` and `routes` hold pairs of vertex numbers: from and to, source and sink."""

    names: list[str]
    points: Floats
    edges: Indices
    lengths: Floats
    routes: Indices
    amounts: Floats

    @staticmethod
    def read(path: str | PathLike[str]) -> "Network":
        """Read lines `vertex, NAME, X, Y[, Z]`, `edge, FROM, TO[, LENGTH]` and
        `route, SOURCE, SINK[, AMOUNT]`, in any order and letter case. `#` begins a comment.
        """
        return _read(Path(path))

    def write(self, path: str | PathLike[str]) -> None:
        """Write the file that `read` reads."""
        with open(path, "w", encoding="utf-8", newline="") as file:
            table = csv.writer(file, lineterminator="\n")
            for name, point in zip(self.names, self.points.tolist(), strict=True):
                table.writerow(["vertex", name, *point])
            for kind, pairs, numbers in (
                ("edge", self.edges, self.lengths),
                ("route", self.routes, self.amounts),
            ):
                for (first, second), number in zip(pairs, numbers.tolist(), strict=True):
                    table.writerow([kind, self.names[first], self.names[second], number])


@dataclass(frozen=True)
class _Line:
    place: str
    kind: str
    fields: list[str]
    separator: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def number(self, index: int) -> float:
        text = self.fields[index].replace("−", "-")
        # A decimal comma counts unless it could also set off thousands.
        if self.separator != "," and not _THOUSANDS.fullmatch(text):
            text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise self.error(
                f"{_FIELDS[self.kind][index]} is '{self.fields[index]}', which is not clearly a "
                "number. Write it as 1234.5, with a decimal point and without a unit."
            )
        return float(text)

    def size(self, default: float) -> float:
        size = self.number(2) if len(self.fields) > 2 else default
        if size <= 0:
            raise self.error(f"the {_FIELDS[self.kind][2]} is {size:g}; give a positive one.")
        return size

    def ends(self, numbers: dict[str, int]) -> tuple[int, int]:
        for name in self.fields[:2]:
            if _key(name) not in numbers:
                raise self.error(
                    f"there is no vertex '{name}'. Add a line for it, or mend the name."
                )
        first, second = (numbers[_key(name)] for name in self.fields[:2])
        if first == second:
            raise self.error(f"the {self.kind} must join two different vertices.")
        return first, second


def _read(path: Path) -> Network:
    lines: dict[str, list[_Line]] = {kind: [] for kind in _FIELDS}
    for line in _lines(path):
        lines[line.kind].append(line)
    for kind, found in lines.items():
        if not found:
            raise InputError(f"The network file {path} has no {kind}. Add {_pattern(kind)}.")
    vertices = lines["vertex"]
    numbers: dict[str, int] = {}
    for number, line in enumerate(vertices):
        if numbers.setdefault(_key(line.fields[0]), number) != number:
            raise line.error(
                f"the vertex '{line.fields[0]}' is listed twice; remove or rename one."
            )
        if len(line.fields) != len(vertices[0].fields):
            raise line.error("give all vertices two coordinates, or all of them three.")
    points = np.array([[line.number(i) for i in range(1, len(line.fields))] for line in vertices])
    edges, routes = (np.array([x.ends(numbers) for x in lines[kind]]) for kind in ("edge", "route"))
    distances = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    return Network(
        names=[line.fields[0] for line in vertices],
        points=points,
        edges=edges,
        lengths=np.array([x.size(gap) for x, gap in zip(lines["edge"], distances, strict=True)]),
        routes=routes,
        amounts=np.array([line.size(1.0) for line in lines["route"]]),
    )


def _lines(path: Path) -> Iterator[_Line]:
    text = read_text(path, "network file").replace("\ufeff", "").rstrip("\x1a")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"The network file {path} is past the limit of {MAX_LINES:,} lines.")
    found = _FIRST_SEPARATOR.search(text)
    separator = (found[1] or " ") if found else ","
    for number, line in enumerate(text.split("\n"), start=1):
        place = f"Line {number} of the network file {path}"
        if number == 1 and line.lower().startswith("sep="):  # Excel's hint
            continue
        spaced = line.replace("\t", " ").strip() if separator == " " else line
        try:
            row = next(csv.reader([spaced], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{place} cannot be read: {error}.") from None
        fields: list[str] = []
        for field in map(str.strip, row):
            if field.startswith("#") and not fields:
                break
            before, *comment = _COMMENT.split(field)
            fields.append(before.rstrip())
            if comment:
                break
        while fields and not fields[-1]:
            fields.pop()
        if not fields:
            continue
        kind, rest = fields[0].casefold(), fields[1:]
        if kind not in _FIELDS:
            raise InputError(
                f"{place} begins with '{fields[0]}', not with vertex, edge or route. "
                "Put # before a title or a header, and use one separator throughout."
            )
        if len(_FIELDS[kind]) - len(rest) not in (0, 1) or not all(rest):
            raise InputError(f"{place} has missing or extra fields. Write {_pattern(kind)}.")
        yield _Line(place, kind, rest, separator)


def _pattern(kind: str) -> str:
    *needed, optional = map(str.upper, _FIELDS[kind])
    return f"a line '{kind}, {', '.join(needed)}', or one with {optional} after that"


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
