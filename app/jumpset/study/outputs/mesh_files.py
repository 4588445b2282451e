"""Writing VTU and STL files. meshio would take longer to import than a small run takes to solve."""

import zlib
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jumpset.arrays import Floats, Indices

#: By dimension and number of corners: VTK's number for the kind of cell, and its order of corners.
_KINDS = {
    (0, 1): (1, [0]),
    (2, 3): (5, [0, 1, 2]),
    (2, 4): (9, [0, 1, 3, 2]),
    (3, 4): (10, [0, 1, 2, 3]),
    (3, 8): (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_BLOCK_BYTES = 1 << 20


def write_vtu(
    path: Path, dim: int, points: Floats, corners: Indices, data: Mapping[str, np.ndarray]
) -> None:
    """`data` has a row for each cell, or for each point if `dim` is 0."""
    kind, order = _KINDS[dim, corners.shape[1]]
    index = np.int32 if corners.size < 2**31 else np.int64
    cells = {
        "connectivity": corners.astype(index)[:, order].ravel(),
        "offsets": np.arange(1, len(corners) + 1, dtype=index) * len(order),
        "types": np.full(len(corners), kind, np.uint8),
    }
    sections: dict[str, Mapping[str, Any]] = {"Points": {"Points": _in_space(points)}}
    sections |= {"Cells": cells, "CellData" if dim else "PointData": data}
    with open(path, "wb") as file:
        file.write(
            b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" '
            b'byte_order="LittleEndian" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % (len(points), len(corners))
        )
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, array in arrays.items():
                file.write(_data_array(name, array))
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_stl(path: Path, points: Floats, triangles: Indices) -> None:
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    facets = np.zeros(len(triangles), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("", "<u2")])
    facets["normal"], facets["at"] = normals / np.where(lengths > 0, lengths, 1.0), corners
    path.write_bytes(b"jumpset".ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes())


def _in_space(points: Floats) -> Floats:
    return np.pad(points[:, :3], ((0, 0), (0, max(0, 3 - points.shape[1]))))


def _data_array(name: str, array: np.ndarray) -> bytes:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [
        zlib.compress(raw[first : first + _BLOCK_BYTES], 1)
        for first in range(0, len(raw), _BLOCK_BYTES)
    ]
    last = len(raw) - _BLOCK_BYTES * (len(blocks) - 1)
    header = np.array([len(blocks), _BLOCK_BYTES, last, *map(len, blocks)], "<u4")
    return b"".join(
        [
            f'<DataArray type="{kind}" Name="{name}"{components} format="binary">\n'.encode(),
            b64encode(header.tobytes()),
            b64encode(b"".join(blocks)),
            b"\n</DataArray>\n",
        ]
    )
