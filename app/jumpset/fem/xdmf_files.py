"""Reading XDMF meshes, as DOLFINx and meshio write them."""

import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import dolfinx.io
import numpy as np
from mpi4py import MPI

from jumpset.errors import InputError
from jumpset.fem.mesh import Group
from jumpset.fem.mesh_data import MeshData, cleaned
from jumpset.text import read_text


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
        _link_heavy_data(tree, path.parent, Path(folder))
        copy = Path(folder, "copy.xdmf")
        ElementTree.register_namespace("xi", "https://www.w3.org/2001/XInclude")
        ElementTree.ElementTree(tree).write(copy)
        try:
            encoding = dolfinx.io.XDMFFile.Encoding.ASCII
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


def _link_heavy_data(tree: ElementTree.Element, home: Path, folder: Path) -> None:
    """Point the document at links in `folder`, whose names hold nothing that DOLFINx trips on."""
    links: dict[str, str] = {}
    for item in tree.iterfind(".//DataItem[@Format='HDF']"):
        name, _, dataset = (item.text or "").strip().rpartition(":")
        if name not in links:
            if not (home / name).is_file():
                raise InputError(f"its data file {name} is missing. Keep the two files together.")
            links[name] = f"data{len(links)}.h5"
            (folder / links[name]).symlink_to((home / name).resolve())
        item.text = f"{links[name]}:{dataset}"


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
    groups: dict[tuple[int, int], Group] = {}
    for grid_name, attribute_name in tagged:
        tags = file.read_meshtags(mesh, grid_name, attribute_name)
        mesh.topology.create_connectivity(tags.dim, data.dim)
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
