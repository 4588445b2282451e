import numpy as np
import pytest
from ufl import SpatialCoordinate, dot, dx, grad, sqrt

import jumpset
from helpers.evolutions import bilinear
from helpers.meshes import make
from helpers.perimeters import RADIAL_OPTIMUM
from helpers.running import run_cli, signalled

OPTIMUM = RADIAL_OPTIMUM[2]


def radial(mesh):
    """The state costs nothing, so every error is the control's."""
    x = SpatialCoordinate(mesh)
    distance = sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    return jumpset.Stationary(
        mesh,
        residual=lambda y, w, v: (dot(grad(y), grad(v)) + y * v) * dx,
        objective=lambda y, w: (y**2 + (distance - 0.35) * w) * dx,
    )


def settle(perimeter="isotropic", **keys):
    return jumpset.solve(
        radial,
        make(cells=7),
        control={"values": [0, 1], "tv_weight": 0.015, "perimeter": perimeter} | keys,
        method={"name": "slip", "radius": 1},
        adapt={"strategy": "dwr", "tolerance": 0.01 * -OPTIMUM},
    )


@pytest.mark.parametrize("keys", [{}, {"mesh": "vertices"}, {"grid": [9, 11]}])
def test_the_shape_settles_on_the_circle(keys):
    result = settle(**keys)
    last = result.summary["levels"][-1]
    assert result.status == "tolerance_met"
    assert result.summary["error_estimate"] >= last["control_error"] > 0
    # The tolerance, and twice the perimeter's own error for this objective.
    assert result.objective == pytest.approx(OPTIMUM, rel=0.02)
    wrong = (np.linalg.norm(result.centers - 0.5, axis=1) < 0.3) != result.control
    assert result.volumes @ wrong < 0.03 * np.pi * 0.3**2
    assert result.volumes.sum() == pytest.approx(1)
    assert last["control_cells"] < 0.6 / last["interface_width"] ** 2


def test_a_run_on_facets_says_what_refinement_cannot_mend():
    result = settle("facets")
    assert result.objective > 0.9 * OPTIMUM
    assert 'control.perimeter = "isotropic"' in result.summary["message"]


@pytest.mark.parametrize("control", ["control.mesh=cells", "control.grid=7"])
def test_a_resumed_run_on_two_ranks_ends_alike(tmp_path, control):
    settings = ["mesh.cells=6", "adapt.strategy=dwr", "adapt.max_levels=3", control]
    whole = run_cli("disc", tmp_path / "whole", *settings)
    signalled("SIGINT", len(whole["history"]) - 3, "disc", tmp_path / "cut", *settings)
    resumed = run_cli("disc", tmp_path / "cut", *settings, ranks=2, resume=True)
    for one, other in zip(whole["levels"], resumed["levels"], strict=True):
        for key in ("state_dofs", "control_cells", "objective", "control_error"):
            assert other[key] == pytest.approx(one[key], rel=1e-6)


def test_a_budget_settles_on_the_circle_of_its_area():
    result = settle(max_mean=np.pi * 0.25**2, start=1)
    exact = 2 * np.pi * (0.25**3 / 3 - 0.35 * 0.25**2 / 2 + 0.015 * 0.25)
    assert result.status == "tolerance_met"
    assert result.objective == pytest.approx(exact, rel=0.02)


def test_a_control_in_time_has_no_mesh_to_refine():
    with pytest.raises(jumpset.InputError, match=r"adapt\.refine_control = true refines"):
        jumpset.run("heat-switching", {"adapt.strategy": "uniform", "adapt.refine_control": True})


def test_a_placement_in_a_transient_model_takes_the_perimeter():
    disc = np.linalg.norm(jumpset.Cells.grid((24, 24)).centers - 0.5, axis=1) < 0.3
    control = {"values": [0, 1], "perimeter": "isotropic", "start": 1.0 * disc}
    result = jumpset.solve(bilinear, make(cells=24), control=control, method="evaluate")
    assert result.summary["total_variation"] == pytest.approx(0.6 * np.pi, rel=0.03)
