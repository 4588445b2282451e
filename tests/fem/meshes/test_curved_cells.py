"""Pictures and error estimates on cells whose map is hard to invert."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl

import jumpset
from helpers.meshes import make
from jumpset.fem.output.rasters import rasters


def mesh_of(cell, degree, cells, points):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(len(points[0]),))
    domain = ufl.Mesh(element)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array(cells), domain, np.array(points))


def function_of(mesh, values, degree=1):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    function.interpolate(values)
    return function


@pytest.fixture(scope="module")
def flat_corner():
    """A second-order quadrilateral with three vertices on a hole, as Gmsh recombines them."""
    a, ab, b, bc, c = (np.array([np.sin(t), np.cos(t)]) for t in np.linspace(-0.3, 0.3, 5))
    top = np.array([0.0, 1.3])
    points = [b, c, a, top, bc, ab, (c + top) / 2, (a + top) / 2, [0.0, 1.1]]
    return mesh_of("quadrilateral", 2, [range(9)], points)


@pytest.mark.parametrize(
    "keys",
    [{}, {"cell_type": "quadrilateral"}, {"shape": "box", "cell_type": "hexahedron"}],
)
def test_pixels_hold_the_values_of_a_cubic(keys):
    function = function_of(make(cells=3, **keys), lambda x: x[0] ** 3 - x[0] * x[1], degree=3)
    image = rasters(function)[0].values[..., 0]
    x = (np.arange(len(image)) + 0.5) / len(image)
    assert image == pytest.approx(x**3 - x * x[:, None], abs=1e-12)


def test_a_surface_is_seen_from_above():
    points = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0.2, 0.2, 1]]
    tent = mesh_of("triangle", 1, [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]], points)
    (raster,) = rasters(function_of(tent, lambda x: x[2]))
    assert np.nanmean(raster.values) == pytest.approx(1 / 3, rel=0.01)


def test_a_flat_corner_gets_an_estimate_and_a_report(flat_corner, tmp_path):
    def model(mesh):
        data = function_of(mesh, lambda x: x[1])
        return jumpset.Stationary(
            mesh,
            residual=lambda y, w, v: (y - w) * v * ufl.dx,
            objective=lambda y, w: (y + data) * ufl.dx,
        )

    adapt = {"strategy": "uniform", "max_levels": 1}
    result = jumpset.solve(
        model, flat_corner, control={"values": [0, 1]}, adapt=adapt, out=tmp_path
    )
    moment = dolfinx.fem.form(ufl.SpatialCoordinate(flat_corner)[1] * ufl.dx)
    error = dolfinx.fem.assemble_scalar(moment) - result.objective
    assert result.summary["levels"][0]["correction"] == pytest.approx(error, rel=1e-6)
    assert (tmp_path / "report.html").exists()
