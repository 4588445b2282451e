"""Reading XDMF meshes, as DOLFINx and meshio write them."""

import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import dolfinx.io
import numpy as np
from mpi4py import MPI

from jumpset.errors import InputError
from jumpset.fem.meshes.mesh import Group
from jumpset.fem.meshes.mesh_arrays import MeshData, cleaned
from jumpset.readers.text import read_text


def read_xdmf(path: Path) -> MeshData:
    """The first grid is the mesh. Whole numbers on its cells or facets become groups."""
    tree = _document(path)
    grids = [grid for grid in tree.findall("Domain/Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("it holds no grid with a topology.")
    for index, grid in enumerate(grids):
        grid.set("Name", f"grid{index}")
        if grid.find("Topology[@TopologyType='Mixed']") is not None:
            raise InputError("it has mixed cell types. Write the cells of one type only.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.xdmf")
        has_data_file = _link_data_file(tree, path.parent, copy.with_suffix(".h5"))
        ElementTree.ElementTree(tree).write(copy)
        try:
            encoding = dolfinx.io.XDMFFile.Encoding["HDF5" if has_data_file else "ASCII"]
            with dolfinx.io.XDMFFile(MPI.COMM_SELF, copy, "r", encoding) as file:
                return _mesh_data(file, grids)
        except RuntimeError as error:
            raise InputError(f"DOLFINx could not read it: {error}") from None


def _document(path: Path) -> ElementTree.Element:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, "mesh file"))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"it is damaged or cut short ({error}). Export it again.") from None


def _link_data_file(tree: ElementTree.Element, home: Path, link: Path) -> bool:
    """Make `link` the document's HDF5 file, if it has one. DOLFINx looks only beside the copy."""
    names = set()
    for item in tree.iterfind(".//DataItem[@Format='HDF']"):
        name, _, dataset = (item.text or "").strip().rpartition(":")
        names.add(name)
        item.text = f"{link.name}:{dataset}"
    if len(names) > 1:
        raise InputError("its data lie in several HDF5 files. Write the mesh with a single one.")
    for name in names:
        if not (home / name).is_file():
            raise InputError(f"its data file {name} is missing. Keep the two files together.")
        link.symlink_to((home / name).resolve())
    return bool(names)


def _mesh_data(file: dolfinx.io.XDMFFile, grids: list[ElementTree.Element]) -> MeshData:
    cell, degree = file.read_cell_type("grid0", "/Xdmf/Domain")
    points = file.read_geometry_data("grid0", "/Xdmf/Domain")
    cells = file.read_topology_data("grid0", "/Xdmf/Domain")
    data = MeshData(cell.name, degree, points, cells, [])
    if degree > 2 or cells.shape[1] in (8 * (data.dim == 2), 20):
        raise InputError("its cells must be of order 1, or of order 2 with all their nodes.")
    tagged = [
        (grid.attrib["Name"], attribute.get("Name"))
        for grid in grids
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if "geometrical" not in attribute.get("Name", "")
        and (grid is not grids[0] or _holds_integers(attribute))
    ]
    if not tagged:
        return data
    # DOLFINx may crash on a degenerate mesh.
    cleaned(data)
    mesh = file.read_mesh(name="grid0")
    for dim in range(data.dim + 1):
        mesh.topology.create_connectivity(dim, data.dim)
    groups: dict[tuple[int, int], Group] = {}
    for grid_name, attribute_name in tagged:
        tags = file.read_meshtags(mesh, grid_name, attribute_name)
        for number in np.unique(tags.values).tolist():
            members = tags.find(number)
            if tags.dim == data.dim:
                entities = mesh.topology.original_cell_index[members]
            else:
                mesh.topology.create_connectivity(tags.dim, 0)
                corners = len(mesh.topology.connectivity(tags.dim, 0).links(0))
                nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, members)[:, :corners]
                entities = mesh.geometry.input_global_indices[nodes]
            groups.setdefault((tags.dim, number), Group(None, number, tags.dim, entities))
    return MeshData(cell.name, degree, points, cells, list(groups.values()))


def _holds_integers(attribute: ElementTree.Element) -> bool:
    return any(
        item.get("DataType", item.get("NumberType")) in ("Int", "UInt") for item in attribute
    )
