"""Sweeps whose cases run side by side."""

import csv

import pytest

import jumpset
from helpers.running import assert_one_error, cli

MODEL = """
import os, signal, time
from pathlib import Path

import jumpset
from jumpset.signals import stop_requested


class Linear:
    def __init__(self, cells):
        self.cells = cells

    def value(self, control):
        return self.gradient(control) @ control

    def gradient(self, control):
        return self.cells.volumes * (self.cells.centers[:, 0] - 0.5)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert condition()


def model(cells, act="plain"):
    resumed = Path("resumed").exists()
    Path(act).touch()
    if act == "waits" and not resumed:
        wait_for(stop_requested)
    if act == "signals" and not resumed:
        wait_for(Path("waits").exists)
        os.kill(os.getpid(), signal.SIGTERM)
    if act == "fails":
        raise ValueError("no such material")
    return Linear(cells)
"""
RUN = 'format = 1\nmodel.file = "model.py"\nmesh.cells = 4\ncontrol.values = [0, 1]\n'


def table(folder):
    with open(folder / "sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_groups_give_the_objectives_of_single_runs(tmp_path):
    vary = "--vary", "mesh.cells=8,4,6"
    done = cli("sweep", "elliptic", *vary, "--groups", 2, "--out", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    for row, cells in zip(table(tmp_path), (8, 4, 6), strict=True):
        assert (row["mesh.cells"], row["ranks"]) == (str(cells), "1")
        alone = jumpset.run("elliptic", {"mesh.cells": cells})
        assert float(row["objective"]) == pytest.approx(alone.objective, rel=1e-12)
    assert not list(tmp_path.glob(".*"))


def test_a_signal_to_one_group_stops_all_and_other_ranks_resume(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(RUN)
    sweep = "sweep", "run.toml", "--out", "out", "--vary", "model.act=waits,fails,signals,plain"
    done = cli(*sweep, "--groups", 2, ranks=2, cwd=tmp_path)
    assert_one_error(done, 2, "1 of the cases refused")
    assert "--resume" in done.stdout
    rows = table(tmp_path / "out")
    assert [row["status"] for row in rows] == ["interrupted", "refused", "interrupted"]
    assert "no such material" in rows[1]["message"]

    (tmp_path / "resumed").touch()
    cli(*sweep, "--resume", cwd=tmp_path)
    objectives = [row["objective"] for row in table(tmp_path / "out")]
    assert objectives == ["-0.125", "", "-0.125", "-0.125"]


def test_groups_that_cannot_work_are_refused(tmp_path):
    (tmp_path / "model.py").write_text("from mpi4py import MPI\nALL = MPI.COMM_WORLD\n" + MODEL)
    (tmp_path / "run.toml").write_text(RUN)
    sweep = "sweep", "run.toml", "--vary", "mesh.cells=2,3", "--groups", 2
    assert_one_error(cli(*sweep, cwd=tmp_path), 2, "--groups", "number of ranks")
    assert_one_error(cli(*sweep, ranks=2, cwd=tmp_path), 2, "COMM_WORLD", "mesh.comm")
    assert not (tmp_path / "results").exists()
