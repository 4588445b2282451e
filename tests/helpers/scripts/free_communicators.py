"""How many communicators MPI has left after each of two runs of each kind."""

import json
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import jumpset
from jumpset.parallel import Team
from jumpset.study.api import release_memory

EQUATIONS = Path(__file__).parents[2] / "models" / "equations.toml"
BRIEF = {"mesh.cells": 4, "method.max_iterations": 1}
RUNS = {
    "nonlinear": (EQUATIONS, BRIEF | {"model.kind": "semilinear"}),
    "failing": (EQUATIONS, BRIEF | {"model.kind": "unsolvable"}),
    "adaptive": ("l-shape", {"adapt.max_levels": 2, "method.max_iterations": 1}),
    "parabolic": ("heat-cosine", {"mesh.cells": 4, "method.max_nodes": 1}),
}


def free_communicators():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def left_after(run, settings):
    with suppress(jumpset.SolveError):
        jumpset.run(run, settings)
    release_memory(Team.world(), thorough=True)
    return free_communicators()


left = {kind: [left_after(*run) for _ in range(2)] for kind, run in RUNS.items()}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(left))
