import csv
import subprocess
import sys

import pytest

import jumpset
from helpers.quadratics import waves
from helpers.running import MODELS, assert_one_error, cli
from jumpset.study.inputs.bundled import bundled_runs, copy_run
from jumpset.study.inputs.plan import make_plan
from jumpset.study.inputs.run_file import flattened, is_file_key, read_run

RUN = MODELS / "blur.toml"


def test_runs_without_out_get_a_folder_each(tmp_path):
    for _ in range(2):
        done = cli("run", RUN, cwd=tmp_path)
    assert "results/blur-2/report.html" in done.stdout
    assert "\x1b" not in done.stdout
    assert jumpset.load(tmp_path / "results" / "blur").summary["method"] == "slip"


def test_an_unknown_run_suggests_the_nearest(tmp_path):
    assert_one_error(cli("run", "convecton", cwd=tmp_path), 2, "Did you mean 'convection'")
    assert not list(tmp_path.iterdir())


def test_list_describes_every_bundled_run():
    lines = cli("list").stdout.splitlines()
    assert [line.split()[0] for line in lines] == list(bundled_runs())
    assert all(len(line.split()) > 3 for line in lines)


@pytest.mark.parametrize("name", bundled_runs())
def test_a_copied_run_names_only_files_beside_it(tmp_path, name):
    tables = read_run(copy_run(name, tmp_path), {})
    make_plan(tables)
    files = {value for key, value in flattened(tables).items() if is_file_key(key)}
    assert files
    assert files <= {str(path) for path in tmp_path.iterdir()}


def test_new_does_not_overwrite(tmp_path):
    assert cli("new", "deconvolution", cwd=tmp_path).returncode == 0
    assert_one_error(cli("new", "deconvolution", cwd=tmp_path), 2, "not empty")


def test_a_sweep_tabulates_every_case_and_resumes(tmp_path):
    sweep = ["sweep", RUN, "--out", tmp_path, "--vary", "control.tv_weight=1e-4,1e-2"]
    sweep += ["--vary", "mesh.cells=16,32"]
    assert cli(*sweep).returncode == 0
    table = (tmp_path / "sweep.csv").read_text()
    rows = list(csv.DictReader(table.splitlines()))
    assert len(rows) == 4
    for row in rows:
        settings = {"control.tv_weight": float(row["control.tv_weight"])}
        settings["mesh.cells"] = int(row["mesh.cells"])
        assert float(row["objective"]) == jumpset.run(RUN, settings).objective
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    assert_one_error(cli(*sweep), 2, "--resume")
    assert_one_error(cli(*sweep[:-1], "mesh.cells=8", "--resume"), 2, "had --vary")
    for path in (tmp_path / "case-004").iterdir():
        path.unlink()
    assert cli(*sweep, "--resume").returncode == 0
    resumed = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert resumed[:3] == rows[:3]
    assert resumed[3]["objective"] == rows[3]["objective"]


def test_a_sweep_refuses_a_bad_case_before_it_runs_any(tmp_path):
    done = cli("sweep", RUN, "--out", tmp_path, "--vary", "method.name=slip,btr")
    assert_one_error(done, 2, "cannot honour control.tv_weight")
    assert not list(tmp_path.iterdir())


def test_a_plain_problem_runs_without_dolfinx_and_mpi():
    program = (
        "import sys; sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None, ufl=None)\n"
        f"import jumpset; print(jumpset.run({str(RUN)!r}).objective)\n"
        "jumpset.run('convection')"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert float(done.stdout) == jumpset.run(RUN).objective
    assert "InputError: Finite-element models need DOLFINx" in done.stderr


def test_a_run_that_names_no_method_mentions_auto_once(capsys):
    problem, control = waves(jumpset.Cells.grid(8)), {"values": [0, 1]}
    assert jumpset.solve(problem, control=control, progress=True).summary["method"] == "slip"
    assert capsys.readouterr().out.count("auto") == 1
    jumpset.solve(problem, control=control, method="slip", progress=True)
    assert "auto" not in capsys.readouterr().out
