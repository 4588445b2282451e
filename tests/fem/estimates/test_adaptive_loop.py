import os
import runpy
import subprocess
from dataclasses import dataclass, field

import numpy as np
import pytest
from matplotlib.figure import Figure

import jumpset
from helpers.meshes import make
from helpers.running import BIN, ROOT, cli, set_flags
from jumpset import InputError
from jumpset.mesh_settings import ControlMeshSettings
from jumpset.methods.catalogue import find_method
from jumpset.methods.monitor import Journal, Monitor
from jumpset.settings import SolverSettings
from jumpset.study.adapt import Task, adapt
from jumpset.study.inputs.adapt_settings import AdaptSettings

MODEL = runpy.run_path(str(ROOT / "forms" / "l_shape.py"))["model"]


@dataclass
class Recording(Journal):
    """Keeps every state that a checkpoint could hold, and interrupts after `patience` of them."""

    patience: int = 10**6
    snapshots: list = field(default_factory=list)

    def changed(self):
        self.snapshots.append({k: v() if callable(v) else v for k, v in self.states.items()})
        self.interrupted = len(self.snapshots) >= self.patience


def loop(journal=None, name="slip", control_mesh=None, mesh=None, describe=MODEL, **settings):
    method = find_method(name)
    control = method.control_settings(values=[0, 1])

    def optimize(problem, start, monitor):
        return method.solve(problem, control, method.method_settings(), start, monitor)

    task = Task(
        describe=describe,
        values=control.allowed,
        tv_weight=0.0,
        control_mesh=ControlMeshSettings(**control_mesh or {}),
        solver=SolverSettings(),
        optimize=optimize,
        start=lambda cells: None,
    )
    limits = AdaptSettings(**{"strategy": "dwr", "max_dofs": 1200} | settings)
    return adapt(task, mesh or make("l-shape.msh"), limits, Monitor(journal or Journal()))


def test_adaptive_beats_uniform_with_a_quarter_of_the_unknowns():
    uniform = loop(strategy="uniform", max_dofs=21_000)
    adaptive = loop(max_dofs=uniform.problem.state_dofs // 4)
    assert [level["state_dofs"] for level in uniform.details["levels"]] == [341, 1288, 5003, 19717]
    assert adaptive.status == uniform.status == "max_dofs"
    assert 0.85 < adaptive.problem.state_dofs / (uniform.problem.state_dofs // 4) <= 1
    # Both come down to the limit from above.
    assert adaptive.objective < uniform.objective
    assert adaptive.error_estimate < uniform.error_estimate
    assert set(adaptive.control) == {0, 1}
    assert len(adaptive.control) > adaptive.details["levels"][0]["control_cells"]
    for draw in adaptive.pictures.values():
        draw(figure := Figure())
        assert figure.axes


def test_it_stops_at_the_tolerance_or_the_last_level():
    outcome = loop(tolerance=1e-2)
    errors = [level["error_estimate"] for level in outcome.details["levels"]]
    assert outcome.status == "tolerance_met"
    assert errors[-1] == outcome.error_estimate <= 1e-2 < errors[-2]
    outcome = loop(max_levels=2)
    assert (outcome.status, len(outcome.details["levels"])) == ("max_levels", 2)


@pytest.mark.parametrize(
    ("name", "control_mesh", "settings", "grows"),
    [
        ("relax", {"mesh": "vertices"}, {}, True),
        ("cia", {"grid": 8}, {}, False),
        ("btr", {}, {"refine_control": False}, False),
        ("multibang", {}, {}, True),
    ],
)
def test_other_methods_and_control_meshes(name, control_mesh, settings, grows):
    outcome = loop(name=name, control_mesh=control_mesh, **settings)
    first, *_, last = outcome.details["levels"]
    assert last["error_estimate"] < 0.3 * first["error_estimate"]
    assert (last["control_cells"] > first["control_cells"]) == grows
    assert outcome.tracking == pytest.approx(outcome.problem.value(outcome.control))


def test_a_run_resumes_from_any_state():
    whole = loop(journal := Recording())
    for states in [*journal.snapshots[5::7], journal.snapshots[-1]]:
        resumed = loop(Journal(states=dict(states)))
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-12)
        assert len(resumed.details["levels"]) == len(whole.details["levels"])
        assert resumed.iterations == whole.iterations
        assert np.array_equal(resumed.control, whole.control)


@pytest.mark.parametrize("patience", [2, 11, 12, 13])
def test_an_interrupt_returns_a_control_that_fits_its_mesh(patience):
    outcome = loop(Recording(patience=patience))
    assert outcome.status == "interrupted"
    assert outcome.problem.value(outcome.control) == pytest.approx(outcome.tracking)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (lambda: {"control_mesh": {"mesh": "vertices"}, "refine_control": False}, "vertices"),
        (lambda: {"max_dofs": 100}, "341 state unknowns"),
        (lambda: {"mesh": make(cell_type="quadrilateral")}, '"uniform"'),
        (lambda: {"describe": lambda mesh: object()}, "Stationary"),
        (lambda: {"describe": lambda mesh: MODEL(make("l-shape.msh"))}, "mesh it is given"),
    ],
)
def test_refusals(keys, reason):
    with pytest.raises(InputError, match=reason):
        loop(**keys())


def test_a_run_killed_on_one_rank_ends_alike_on_two(tmp_path):
    whole = jumpset.run("l-shape", {"adapt.max_dofs": 1200}, out=None)
    flags = set_flags(["adapt.max_dofs=1200", "output.checkpoint_seconds=0"])
    command = [BIN / "jumpset", "run", "l-shape", "--out", tmp_path, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=dict(os.environ)) as run:
        assert any("level 2" in line for line in run.stdout)
        run.kill()
    assert not (tmp_path / "result.json").exists()
    done = cli("run", "l-shape", "--out", tmp_path, "--resume", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "Resuming" in done.stdout
    resumed = jumpset.load(tmp_path)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-9)
    for key in ("state_dofs", "control_cells", "error_estimate"):
        expected = [level[key] for level in whole.summary["levels"]]
        assert [level[key] for level in resumed.summary["levels"]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "left_out"),
    [
        ({}, [True, False, False]),
        ({"refine_control": False}, [True, True, False]),
        ({"control_mesh": {"grid": 8}}, [True, True, True]),
    ],
)
def test_the_message_names_what_the_estimate_leaves_out(keys, left_out):
    outcome = loop(tolerance=10, **keys)
    assert outcome.status == "tolerance_met"
    names = ("curved boundary", "finer control mesh", "projecting the control")
    assert [name in outcome.message for name in names] == left_out
