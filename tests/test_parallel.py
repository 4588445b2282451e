import pytest

from jumpset.errors import InputError
from jumpset.parallel import Team


@pytest.fixture
def slurm(monkeypatch):
    def set_variables(variables):
        for name, value in ({"NTASKS": 4, "PROCID": 0} | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    # What MPI gives each task when srun offers it no process manager.
    monkeypatch.setattr(Team, "with_mpi", lambda team: team)
    return set_variables


@pytest.mark.parametrize(
    "variables", [{"STEP_ID": 0, "STEP_NUM_TASKS": 4}, {"STEP_ID": 3}, {"PROCID": 2}]
)
def test_tasks_of_srun_that_are_each_alone_are_refused(slurm, variables):
    slurm(variables)
    with pytest.raises(InputError, match="srun --mpi=pmi2"):
        Team.world()


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"STEP_ID": 0xFFFFFFFB},
        {"STEP_ID": 0, "STEP_NUM_TASKS": 1},
        {"STEP_ID": 0, "STEP_NUM_TASKS": 4, "PTY_PORT": 40000},
    ],
)
def test_one_process_in_a_larger_allocation_runs(slurm, variables):
    slurm(variables)
    assert Team.world().size == 1
