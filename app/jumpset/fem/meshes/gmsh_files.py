"""Reading Gmsh's `.msh` and `.geo` files.

meshio reads nodes and elements. The groups are read here, since meshio keeps only the first
group of an entity and only one group of each name.
"""

import contextlib
import importlib.util
import io
import re
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import basix
import dolfinx
import meshio
import numpy as np

from jumpset.arrays import Indices
from jumpset.errors import InputError
from jumpset.fem.meshes.mesh import Group
from jumpset.fem.meshes.mesh_arrays import MeshData
from jumpset.readers.text import read_bytes, read_text

#: A group or a geometrical entity: its dimension and its number.
type _Key = tuple[int, int]

_KINDS = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}
_MESHER = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
if not len(gmsh.model.mesh.getElementTypes(gmsh.model.getDimension())):
    gmsh.model.mesh.generate(gmsh.model.getDimension())
gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
gmsh.option.setNumber("Mesh.Binary", 1)
gmsh.write(sys.argv[2])
"""


def read_geo(path: Path) -> MeshData:
    if importlib.util.find_spec("gmsh") is None:
        raise InputError("a .geo file needs Gmsh. Run `pip install gmsh`, or give a .msh file.")
    text = read_text(path, "mesh file")
    with tempfile.TemporaryDirectory() as folder:
        source, meshed = Path(folder, "source.geo"), Path(folder, "meshed.msh")
        # The copy is clean UTF-8, and must still find the files that the original names.
        beside = re.compile(r'\b((?:Include|Merge|ShapeFromFile)\s*\(?\s*")([^"]+)')
        parent = path.resolve().parent
        source.write_text(beside.sub(lambda m: f"{m[1]}{parent / m[2]}", text) + "\n", "utf-8")
        # In a process of its own, since Gmsh brings its own PETSc and HDF5.
        done = subprocess.run(
            [sys.executable, "-P", "-c", _MESHER, source, meshed],
            capture_output=True,
            stdin=subprocess.DEVNULL,
            check=False,
        )
        if done.returncode != 0:
            lines = done.stderr.decode(errors="replace").strip().splitlines() or ["it crashed"]
            reason = lines[-1].removeprefix("Exception: ").replace(str(source), path.name)
            raise InputError(f"Gmsh could not mesh it: {reason}")
        return read_msh(meshed)


def read_msh(path: Path) -> MeshData:
    content, version, is_binary = _content(path)
    try:
        names, content = _take_section(content, b"PhysicalNames")
        entities, content = _take_section(content, b"Entities")
        memberships = _memberships(entities, is_binary) if version == "4.1" and entities else None
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            copy = Path(folder, "copy.msh")
            copy.write_bytes(content)
            mesh = meshio.gmsh.read(copy)
    except Exception as error:
        # meshio lets through whatever a damaged file provokes.
        raise InputError(
            f"it is damaged ({str(error) or type(error).__name__}). Export it from Gmsh again, "
            "without parametric coordinates."
        ) from None
    return _mesh_data(mesh, _names(names), memberships)


def _content(path: Path) -> tuple[bytes, str, bool]:
    """The file as meshio can read it, its version, and whether it is binary."""
    content = read_bytes(path, "mesh file")
    if not content:
        raise InputError("it is empty. Copy or export it again.")
    header = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s")
    found = header.search(content)
    if not found or found[2] == b"0":
        lines = (line.strip() for line in read_text(path, "mesh file").split("\n"))
        content = "\n".join([*filter(None, lines), ""]).encode()
        found = header.search(content)
    if not found:
        raise InputError("it has no $MeshFormat section, so it is not a Gmsh mesh.")
    version = found[1].decode(errors="replace")
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"it has format {version}. Export it as version 4.1 or 2.2.")
    for section in ("Nodes", "Elements"):
        if f"$End{section}".encode() not in content:
            raise InputError(f"it is cut short: $End{section} is missing. Copy or export it again.")
    if b"$PartitionedEntities" in content:
        raise InputError("it is partitioned. Export it whole; it is divided among ranks later.")
    end = content.rindex(b"$EndElements")
    return content[found.start() : end] + b"$EndElements\n", version, found[2] == b"1"


def _take_section(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    """A section's body, and the file without that section."""
    opening = re.search(rb"\$" + name + rb"\r?\n", content)
    if opening is None:
        return b"", content
    body, _, rest = content[opening.end() :].partition(b"$End" + name)
    return body, content[: opening.start()] + rest.lstrip()


def _names(section: bytes) -> dict[_Key, str]:
    lines = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(dim), int(number)): name for dim, number, name in lines}


def _memberships(section: bytes, is_binary: bool) -> dict[_Key, list[int]]:
    """The groups of each geometrical entity, from the $Entities section of format 4.1."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(code: str, count: int = 1) -> list[int]:
        if is_binary:
            layout = struct.Struct(f"={count}{code}")
            return list(layout.unpack(stream.read(layout.size)))
        return [int(word) if code != "d" else 0 for word in [next(words) for _ in range(count)]]

    memberships = {}
    for dim, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (number,) = take("i")
            take("d", 6 if dim else 3)
            # A sign gives the entity's orientation within the group.
            memberships[dim, number] = [abs(group) for group in take("i", *take("Q"))]
            if dim:
                take("i", *take("Q"))
    return memberships


def _mesh_data(
    mesh: meshio.Mesh, names: dict[_Key, str], memberships: dict[_Key, list[int]] | None
) -> MeshData:
    dim = max((block.dim for block in mesh.cells), default=0)
    cell_name, degree = _cell_kind({block.type for block in mesh.cells if block.dim == dim})
    facet_corners = len(basix.topology(basix.CellType[cell_name])[dim - 1][0])
    tags = mesh.cell_data.get("gmsh:physical" if memberships is None else "gmsh:geometrical")
    cells: list[Indices] = []
    members: dict[_Key, list[Indices]] = defaultdict(list)
    for index, block in enumerate(mesh.cells):
        entities = block.data[:, :facet_corners]
        if block.dim == dim:
            entities = sum(map(len, cells)) + np.arange(len(block))
            cells.append(block.data)
        elif block.dim < dim - 1:
            entities = np.empty((len(block), 0), dtype=np.int64)
        for tag in np.unique(tags[index]).tolist() if tags else []:
            numbers = [abs(tag)] if memberships is None else memberships.get((block.dim, tag), [])
            for number in filter(None, numbers):
                members[block.dim, number].append(entities[tags[index] == tag])
    groups = [
        Group(names.get(key), key[1], key[0], np.concatenate(parts).astype(np.int64))
        for key, parts in sorted(members.items())
    ]
    nodes = np.concatenate(cells).astype(np.int64)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_name), nodes.shape[1])
    return MeshData(cell_name, degree, mesh.points, nodes[:, order], groups)


def _cell_kind(types: set[str]) -> tuple[str, int]:
    if types <= {"vertex"}:
        raise InputError(
            "it holds no cells. In Gmsh, mesh the domain and give it a physical group."
        )
    if len(types) > 1:
        mixture = " and ".join(_KINDS.get(kind, (kind,))[0] for kind in sorted(types))
        raise InputError(
            f"it has mixed cell types ({mixture}), and a mesh must have one. In Gmsh, turn "
            "recombination off, or set Mesh.SubdivisionAlgorithm to get only quadrilaterals (1) "
            "or hexahedra (2)."
        )
    (kind,) = types
    if kind not in _KINDS:
        raise InputError(
            f"its cells are of type {kind}. Use triangles, quadrilaterals, tetrahedra or "
            "hexahedra of order 1 or 2, with Mesh.SecondOrderIncomplete = 0."
        )
    return _KINDS[kind]
