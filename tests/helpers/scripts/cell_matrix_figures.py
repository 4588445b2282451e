"""Prints how far sums of cell matrices are from assembled operators. Run under mpirun."""

import json
import runpy
from pathlib import Path

import jumpset.fem  # noqa: F401
from jumpset.parallel import Team

models = runpy.run_path(str(Path(__file__).parents[2] / "models" / "coefficients.py"))
found = [models["deviations"](*models[name]()) for name in ("layers", "edges")]
if Team.world().rank == 0:
    print(json.dumps(found))
