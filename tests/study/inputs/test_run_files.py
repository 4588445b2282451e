import shutil

import pytest

import jumpset
from helpers.running import MODELS
from jumpset.study.inputs.run_file import parse_settings

RUN = MODELS / "blur.toml"
TEXT = RUN.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def clean():
    return jumpset.run(RUN)


def saved(folder, content):
    folder.mkdir(exist_ok=True)
    shutil.copy(MODELS / "blur.py", folder)
    (folder / "run.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "run.toml"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("[control]", "[Control]").replace("tv_weight", "TV_Weight"),
        TEXT.replace("interval", "Interval").replace("file =", "Width = 0.05\nFILE ="),
        TEXT + '[method]\nname = "SLIP"',
    ],
    ids=range(8),
)
def test_files_as_people_save_them_give_the_same_result(tmp_path, clean, content):
    assert jumpset.run(saved(tmp_path / "mes études", content)).objective == clean.objective


def test_a_model_file_may_be_utf16(tmp_path, clean):
    run = saved(tmp_path, TEXT)
    (tmp_path / "blur.py").write_text((MODELS / "blur.py").read_text(), encoding="utf-16")
    assert jumpset.run(run).objective == clean.objective


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (TEXT.encode("cp1252"), "Line 1 .* Save it as UTF-8"),
        (TEXT + "tv_weight = 1\n", "tv_weight = 1.* twice"),
        (TEXT + "TV_weight = 1\n", "control.tv_weight is given twice"),
        (TEXT + "start =\n", "start =.* empty"),
        (TEXT.replace("format = 1", "format = 2"), "format 2.* upgrade"),
        (TEXT.replace("[control]", "[contrl]"), "Did you mean 'control'"),
        (TEXT.replace("values = [0, 1]", ""), "control.values is missing"),
        (TEXT.replace("blur.py", "Blur.py"), "Did you mean blur.py"),
        ("", "control.values is missing"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_explained(tmp_path, content, phrase):
    with pytest.raises(jumpset.InputError, match=phrase):
        jumpset.run(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("setting", "phrase"),
    [
        ("control.tv_wieght=1", "Did you mean 'tv_weight'"),
        ("mesh.cell=8", "Did you mean 'cells'"),
        ("model.widht=1", "Did you mean 'width'"),
        ("method.name=slp", "Did you mean 'slip'"),
        ("control.tv_weight=-1", "control.tv_weight"),
        ("control.tv_weight=nan", "control.tv_weight"),
        ("control.tv_weight=high", "control.tv_weight"),
        ("control.tv_weight=", "control.tv_weight is empty"),
        ("control.values=[]", "control.values"),
        ("control.values=[1, 1, 0]", "control.values lists 1.0 twice"),
        ('control.values=["0", "1"]', "control.values"),
        ("control.values=[true, false]", "control.values"),
        ("mesh.cells=2.5", "mesh.cells"),
        ("mesh.cells=1000000000000", "mesh.cells.* limit"),
        ("model.width=wide", "model.width must be a number"),
        ("method.name=btr", "cannot honour control.tv_weight. Use slip"),
        ("control.max_switches=[2, 2]", "control.max_switches has 2 entries"),
        ("method.theta=3", "cannot honour method.theta.*cia"),
        ("mesh.file=a.msh", "mesh.file is for finite-element models"),
        ("solver.linear=direct", "solver.linear is for finite-element models"),
        ("adapt.strategy=dwr", "adapt.strategy needs"),
        ("cells=3", "TABLE.KEY"),
        ("mesh.cells", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_refused_by_name(setting, phrase):
    with pytest.raises(jumpset.InputError, match=phrase):
        jumpset.run(RUN, parse_settings([setting]))


def test_paths_in_settings_are_relative_to_the_working_directory(tmp_path, monkeypatch, clean):
    source = (MODELS / "blur.py").read_text()
    (tmp_path / "blur.py").write_text(source.replace("height=0.9", "height=0.5"))
    monkeypatch.chdir(tmp_path)
    assert jumpset.run(RUN).objective == clean.objective
    lower = jumpset.run(RUN, {"model.height": 0.5}).objective
    assert jumpset.run(RUN, {"model.file": "blur.py"}).objective == lower != clean.objective


def test_cells_a_side_are_refused_for_a_mesh_file():
    with pytest.raises(jumpset.InputError, match=r"mesh\.cells is for a built-in shape"):
        jumpset.run("l-shape", {"mesh.cells": 64})


def test_a_model_file_is_no_run_file():
    with pytest.raises(jumpset.InputError, match="not a run file"):
        jumpset.run(MODELS / "blur.py")


def test_an_error_in_a_model_names_its_line(tmp_path):
    (tmp_path / "broken.py").write_text("def model(cells):\n    return 1 / 0\n")
    with pytest.raises(jumpset.InputError, match=r"broken\.py, line 2: ZeroDivisionError"):
        jumpset.run(RUN, {"model.file": tmp_path / "broken.py"})
