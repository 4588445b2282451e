"""`auto` on finite-element designs."""

import numpy as np
import pytest

import jumpset
from helpers.running import run_cli


def evaluated(run, start, settings):
    changes = {"method.name": "evaluate", "control.start": start}
    return jumpset.run(run, settings | changes)


def test_the_solid_beam_has_the_compliance_of_an_independent_program():
    assert evaluated("mbb", 1, {}).objective == pytest.approx(128.3554, abs=1e-4)


def test_a_heat_sink_beats_plain_fins_and_is_the_same_on_two_ranks(tmp_path):
    size = {"mesh.cells": 20}
    result = jumpset.run("heat-sink", size)
    fins = evaluated("heat-sink", np.tile([0.0, 1, 1, 0, 0], 80), size)
    assert fins.summary["feasible"]
    assert result.control.mean() <= 0.4
    assert result.objective < fins.objective
    parallel = run_cli("heat-sink", tmp_path, "mesh.cells=20", ranks=2)
    assert parallel["objective"] == pytest.approx(result.objective, rel=1e-6)


def test_tomography_finds_the_box():
    box = {"model.lower": [0.25, 0.375], "model.upper": [0.625, 0.75], "mesh.cells": 8}
    result = jumpset.run("inclusion", box)
    inside = ((result.centers > box["model.lower"]) & (result.centers < box["model.upper"])).all(1)
    assert np.array_equal(result.control, inside)


def test_a_budget_holds_through_refinement():
    settings = {"mesh.cells": 8, "mesh.cell_type": "simplex", "control.min_mean": 0.39}
    result = jumpset.run("heat-sink", settings | {"adapt.strategy": "dwr", "adapt.max_levels": 3})
    assert len(result.control) > 64
    assert 0.39 <= np.average(result.control, weights=result.volumes) <= 0.4
