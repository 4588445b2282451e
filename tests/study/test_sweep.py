import csv
import os
import signal

import pytest

import jumpset
from helpers.running import MODELS
from jumpset.parallel import Team
from jumpset.study import driver
from jumpset.study.outputs.folder import Destination
from jumpset.study.sweep import _write_table, sweep

RUN = str(MODELS / "blur.toml")


def test_the_table_holds_no_formula_and_keeps_numbers(tmp_path):
    formulas = ["=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "-x"]
    harmless = [-1, -2.5e-7, "-3", "+.5e3", "a=b", "", [-1, 1]]
    grid = {"model.note": formulas + harmless}
    _write_table(tmp_path, grid, [{"model.note": v, "message": v} for v in grid["model.note"]])
    with open(tmp_path / "sweep.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    expected = [f"'{text}" for text in formulas] + list(map(str, harmless))
    assert [row["model.note"] for row in rows] == [row["message"] for row in rows] == expected


@pytest.mark.parametrize("place", ["jumpset.study.driver.write_result", "csv.DictWriter"])
def test_a_signal_after_a_case_has_ended_stops_the_sweep(tmp_path, monkeypatch, capsys, place):
    write = driver.write_result if "driver" in place else csv.DictWriter

    def signal_and_write(*arguments, **options):
        os.kill(os.getpid(), signal.SIGTERM)
        return write(*arguments, **options)

    grid, before = {"mesh.cells": [8, 16]}, signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        patch.setattr(place, signal_and_write)
        (first,) = sweep(RUN, grid, {}, Destination(tmp_path), Team())
    assert first["status"] != "interrupted"
    assert "--resume" in capsys.readouterr().out
    assert signal.getsignal(signal.SIGTERM) == before
    assert not (tmp_path / "case-002").exists()
    rows = sweep(RUN, grid, {}, Destination(tmp_path, resume=True), Team())
    assert rows[0] == first
    assert rows[1]["objective"] == jumpset.run(RUN, {"mesh.cells": 16}).objective
