"""Estimates and adaptive runs for states in other elements than Lagrange's."""

import runpy
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest

import jumpset
from helpers.estimates import error_and_estimate
from helpers.meshes import make
from helpers.running import ROOT, cli
from jumpset import InputError
from jumpset.fem.estimates.elements import field_functions, prolongation, richer_element

# isort: split
import ufl
from dolfinx.fem import Function, functionspace

STOKES = runpy.run_path(str(ROOT / "benchmarks" / "manufactured.py"))["stokes"]
CAVITY = """
from helpers.flows import TAYLOR_HOOD, stokes
from ufl import SpatialCoordinate, conditional, dx, split
import jumpset

def model(mesh):
    viscosity = conditional(SpatialCoordinate(mesh)[1] < 0.43, 5, 1)
    lid = {"velocity": lambda x: (4 * x[0] * (1 - x[0]), 0)}
    return jumpset.Stationary(
        mesh,
        lambda y, w, v: (stokes(y, v, viscosity) + 50 * w * (y[0] * v[0] + y[1] * v[1])) * dx,
        lambda y, w: (y[1] ** 2 + 1e-4 * (split(y)[1] - 1) ** 2) * dx,
        {"boundary": {"velocity": (0, 0)}, "top": lid},
        element=TAYLOR_HOOD,
    )
"""


def mini(cell):
    parts = [basix.ufl.element("P", cell, 1), basix.ufl.element("Bubble", cell, 3)]
    return basix.ufl.blocked_element(basix.ufl.enriched_element(parts), (2,))


@pytest.mark.parametrize(
    ("keys", "element"),
    [
        ({}, mini),
        ({}, lambda cell: basix.ufl.element("Regge", cell, 0)),
        ({"cell_type": "quadrilateral"}, lambda cell: basix.ufl.element("S", cell, 2)),
        ({"shape": "box"}, lambda cell: basix.ufl.element("N1curl", cell, 2)),
        ({"shape": "box"}, lambda cell: basix.ufl.element("P", cell, 2, shape=(3,))),
    ],
)
def test_the_richer_space_holds_the_states(keys, element):
    mesh = make(cells=2, **keys)
    cell = mesh.basix_cell()
    mixed = basix.ufl.mixed_element([element(cell), basix.ufl.element("DG", cell, 0)])
    coarse, fine = (Function(functionspace(mesh, one)) for one in (mixed, richer_element(mixed)))
    coarse.x.array[:] = np.random.default_rng(0).random(len(coarse.x.array))
    prolongation(coarse.function_space, fine.function_space).mult(
        coarse.x.petsc_vec, fine.x.petsc_vec
    )
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    points = np.average(corners, axis=1, weights=1 + np.arange(corners.shape[1]))
    cells = np.arange(len(points), dtype=np.int32)
    for old, new in zip(field_functions(coarse), field_functions(fine), strict=True):
        assert new.eval(points, cells) == pytest.approx(old.eval(points, cells), abs=1e-10)
    assert len(fine.x.array) > len(coarse.x.array)


def test_stokes_in_three_dimensions():
    mesh = make(shape="box", cells=3)
    error, estimate = error_and_estimate(lambda mesh: STOKES(mesh)[0], STOKES(mesh)[1], mesh)
    assert 0.8 < estimate.correction / error < 1.25


def test_darcy_flow_through_a_jump_in_raviart_thomas_elements():
    def describe(mesh):
        k = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.505, 1, 100)

        def residual(y, w, v):
            (flux, head), (z, q) = ufl.split(y), ufl.split(v)
            return (ufl.dot(flux, z) / k + head * ufl.div(z) + q * ufl.div(flux)) * ufl.dx

        fluxes = {"top": (0, 0), "bottom": (0, 0), "right": (1, 0)}
        return jumpset.Stationary(
            mesh,
            residual,
            lambda y, w: w * ufl.split(y)[1] * ufl.dx,
            {side: {"flux": value} for side, value in fluxes.items()},
            element={"flux": ("RT", 1), "head": ("DG", 0)},
        )

    exact = 0.505**2 / 2 + 0.505 * 0.495 + 0.495**2 / 200
    error, estimate = error_and_estimate(describe, exact, make(cells=8))
    assert estimate.correction == pytest.approx(error, rel=1e-6)


def test_a_nonconforming_element_is_refused_by_name():
    def describe(mesh):
        return replace(STOKES(mesh)[0], element={"u": ("CR", 1, (2,)), "p": ("DG", 0)})

    with pytest.raises(InputError, match="Crouzeix-Raviart"):
        jumpset.solve(
            describe, make(cells=2), control={"values": [0, 1]}, adapt={"strategy": "dwr"}
        )


def test_a_flow_is_adapted_alike_on_one_and_two_ranks(tmp_path):
    tests = f"import sys\nsys.path.insert(0, {str(ROOT / 'tests')!r})\n"
    (tmp_path / "cavity.py").write_text(tests + CAVITY)
    (file := tmp_path / "cavity.toml").write_text(
        'format = 1\nmodel.file = "cavity.py"\nmesh.cells = 4\ncontrol.values = [0, 1]\n'
        'adapt = { strategy = "dwr", max_levels = 3, refine_control = false }\n'
    )
    alone = jumpset.run(file, out=None).summary["levels"]
    done = cli("run", file, "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    shared = jumpset.load(tmp_path / "out").summary["levels"]
    assert alone[0]["state_dofs"] == 2 * 9**2 + 5**2 < alone[-1]["state_dofs"]
    assert alone[-1]["error_estimate"] < alone[0]["error_estimate"] / 3
    for key in ("state_dofs", "objective", "correction"):
        assert [row[key] for row in shared] == pytest.approx([row[key] for row in alone], rel=1e-5)
