"""Choosing the control's region, and writing the region of each value."""

import meshio
import numpy as np
import pytest
from PIL import Image

import jumpset
from helpers.meshes import MESHES, lay, make
from helpers.regions import enclosed_volume, tile_volumes
from jumpset import InputError
from jumpset.fem.output.control_tiling import control_tiling
from jumpset.study.outputs.regions import write_regions

BOX = {"shape": "box", "cells": [3, 2, 2], "upper": [3, 1, 2]}
BRICKS = BOX | {"cell_type": "hexahedron"}


@pytest.mark.parametrize(
    ("state", "control"),
    [
        ({"cells": 4}, {}),
        ({"cells": 3, "cell_type": "quadrilateral"}, {"mesh": "vertices"}),
        ({"cells": 3, "cell_type": "quadrilateral"}, {"grid": 5, "region": "x + y < 1.1"}),
        ({"file": "plate.msh"}, {"mesh": "vertices"}),
        ({"file": "plate.msh"}, {"grid": [23, 9]}),
        (BOX, {}),
        (BOX, {"grid": [2, 1, 5]}),
        (BOX, {"region": "x < 2"}),
        (BOX | {"refinements": 1}, {"ancestor": 1}),
        (BOX | {"refinements": 2}, {"ancestor": 1, "region": "x < 2.2"}),
        ({"file": "plate.msh", "refinements": 1}, {"grid": [7, 3], "region": "heater"}),
        (BOX, {"mesh_file": str(MESHES / "bar.msh")}),
        (BRICKS, {"mesh": "cells"}),
        (BRICKS, {"mesh": "vertices"}),
        (BRICKS, {"grid": 3, "region": "x + z < 3.5"}),
        ({"file": "fichera.msh"}, {}),
        ({"file": "fichera.msh"}, {"mesh": "vertices"}),
        ({"file": "fichera.msh"}, {"grid": 3}),
    ],
)
def test_each_region_has_the_volume_of_its_control_cells(state, control, tmp_path):
    projection, values = lay(make(**state), **control), np.array([5.0, -1.0, 2.0])
    cells, dim = projection.cells, projection.cells.centers.shape[1]
    labels = np.random.default_rng(0).integers(3, size=len(cells))
    expected = np.bincount(labels, cells.volumes)
    write_regions(tmp_path, control_tiling(projection, labels), values)

    written = meshio.read(tmp_path / "regions.vtu")
    (block,), (regions,) = written.cells, written.cell_data["region"]
    order = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}.get(block.type)
    volumes = tile_volumes(written.points[:, :dim], block.data[:, order] if order else block.data)
    assert np.bincount(regions, volumes)[1:] == pytest.approx(expected)
    assert np.array_equal(written.cell_data["value"][0], np.append(0, values)[regions])
    # The reader refuses tiles that overlap or are folded, but also the slivers that cuts leave.
    if dim == 2 or "grid" not in control:
        again = lay(make(tmp_path / "regions.vtu"), region=2)
        assert again.cells.volumes.sum() == pytest.approx(expected[1])

    surfaces = [meshio.read(path) for path in sorted(tmp_path.glob("*.stl"))]
    enclosed = [enclosed_volume(surface.points, surface.cells[0].data) for surface in surfaces]
    assert enclosed == pytest.approx(expected if dim == 3 else [], rel=1e-5)


def test_a_cut_mesh_has_no_inner_walls(tmp_path):
    projection = lay(make("fichera.msh"), grid=3)
    labels = (projection.cells.centers[:, 0] > -1 / 3).astype(int)
    write_regions(tmp_path, control_tiling(projection, labels), np.arange(2.0))
    slab = meshio.read(tmp_path / "region-1.stl")
    sides = np.diff(slab.points[slab.cells[0].data], axis=1)
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    assert area == pytest.approx(2 * 4 + 4 * 2 * 2 / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("region", "area"),
    [
        (lambda x: (x[0] < 0.5) & (x[2] == 0), 0.5),
        ("0.25 < X < 0.5 and not y >= 1/2", 0.125),
        ("abs(x[0] - 0.5)^2 > 1/16 or -y > 0", 0.5),
        (["x < 0.25", lambda x: x[1] < 0.25], 7 / 16),
    ],
)
def test_a_test_of_points_chooses_the_region(region, area):
    assert lay(make(cells=4), region=region).cells.volumes.sum() == pytest.approx(area)


@pytest.mark.parametrize(
    ("region", "reason"),
    [
        ("x > 2", "no cell"),
        ("z < 1", "`z` is not allowed"),
        ("open('a') < 1", "is not allowed"),
        ("x.size < 1", "is not allowed"),
        ("x < 0,5", "is not allowed"),
        ("x <", "no valid test"),
        ("x < 0.5 & y < 0.5", "no valid test"),
        (lambda x: x[0] - 0.5, "true or false"),
        (lambda x: x[0] < 0.5 and x[1] < 0.5, "with & and |"),
    ],
)
def test_faulty_tests_are_named(region, reason):
    with pytest.raises(InputError, match=reason):
        lay(make(cells=4), region=region)


def test_a_run_from_an_image_within_a_region_resumes_and_writes_its_regions(tmp_path):
    Image.fromarray(np.array([[255, 10], [0, 0]], dtype=np.uint8)).save(tmp_path / "a.png")
    settings = {"mesh.cells": 4, "method.name": "evaluate", "control.values": [0, 1]}
    settings["control.start"] = str(tmp_path / "a.png")
    for resume in (False, True):
        settings["control.region"] = lambda x: x[0] < 0.75
        result = jumpset.run("convection", settings, out=tmp_path / "out", resume=resume)
    x, y = result.centers.T
    assert len(x) == 12 and np.array_equal(result.control, (x < 0.5) & (y > 0.5))
    mesh = make(tmp_path / "out" / "regions.vtu")
    assert [lay(mesh, region=k).cells.volumes.sum() for k in range(3)] == pytest.approx(
        [0.25, 0.5, 0.25]
    )
