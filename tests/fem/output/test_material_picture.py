"""Materials are coloured and named in a legend, and forces keep their arrows."""

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import jumpset
from jumpset.fem.output.material_picture import vector_pictures

MATERIALS, FORCES = [[0, 0], [1, 0], [0, 1]], [[0, 0], [-1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("shape", "values", "state_shape", "in_operator", "arrows"),
    [
        ("rectangle", MATERIALS, (2,), True, False),
        ("rectangle", MATERIALS, (), False, False),
        ("interval", MATERIALS, (), True, False),
        ("box", np.eye(3), (3,), True, False),
        ("rectangle", MATERIALS, (2,), False, True),
        ("rectangle", FORCES, (), True, True),
    ],
)
def test_only_vectors_with_a_direction_get_arrows(shape, values, state_shape, in_operator, arrows):
    mesh, values = jumpset.make_mesh(shape=shape, cells=3), np.array(values, float)
    field = fem.Function(fem.functionspace(mesh, ("DG", 0, values.shape[1:])))
    state = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, state_shape)))
    control = values[np.arange(field.x.array.size // values.shape[1]) % 3]
    field.x.array[:] = control.ravel()
    figure = Figure(layout="constrained")
    vector_pictures(field, state, control, np.ones(len(control)), in_operator)["Control"](figure)
    assert any(isinstance(item, Quiver) for item in figure.axes[0].collections) == arrows
    if not arrows:
        named = {patch.get_facecolor() for patch in figure.legends[0].get_patches()}
        drawn = {tuple(pixel) for pixel in figure.axes[0].images[0].get_array().reshape(-1, 4)}
        assert len(named) == 3
        assert drawn == named
