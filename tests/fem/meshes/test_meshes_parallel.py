import pytest

from helpers.running import ROOT, SCRIPTS, run_script

SAMPLES = ROOT.parent / "shared" / "data" / "meshes"


def test_meshes_are_the_same_on_one_and_two_ranks():
    files = [ROOT / "meshes" / "plate.msh"]
    files += [file for file in sorted(SAMPLES.glob("*.msh")) if "mixed" not in file.name]
    script = SCRIPTS / "mesh_figures.py"
    serial, parallel = (run_script(script, *files, ranks=ranks) for ranks in (1, 2))
    assert len(serial) == len(parallel) == 12 + len(files)
    for case, figures in serial.items():
        assert parallel[case] == pytest.approx(figures, rel=1e-9), case


def test_ranks_number_cells_together_as_one_would():
    found = run_script(SCRIPTS / "shared_numbers.py", ranks=3)
    assert len(found) == 7
    assert all(found.values()), found
