"""Error estimates, adaptive against uniform refinement, and a large 3D run.

    python benchmarks/adaptivity.py [estimates] [l_shape] [fichera] [large]

Without a section all are run.
"""

import json
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from common import BIN, run_sections, table, timed_run, verdict

# isort: split
import numpy as np

import jumpset

ROOT = Path(__file__).parents[1]


def value_and_correction(
    describe: Any, mesh: Any, estimate: bool = True
) -> tuple[int, float, float]:
    """Unknowns, objective and estimated correction, for the control w = 1."""
    from jumpset.fem.discretization import discretize
    from jumpset.fem.estimates.dwr import estimate_error
    from jumpset.mesh_settings import ControlMeshSettings
    from jumpset.settings import SolverSettings

    problem = discretize(describe(mesh), np.arange(2.0), ControlMeshSettings(), SolverSettings())
    control = np.ones(len(problem.cells))
    correction = estimate_error(problem, control, describe).correction if estimate else np.nan
    return problem.state_dofs, problem.value(control), correction


def estimates() -> None:
    import manufactured

    def smooth() -> Any:
        for name in ("poisson", "semilinear", "convected", "rough_data", "stokes", "navier_stokes"):
            sides = 6 if "stokes" in name else 12
            known = getattr(manufactured, name)
            for shape, cells in [("rectangle", 16), ("rectangle", 64), ("box", sides)]:
                mesh = jumpset.make_mesh(shape=shape, cells=cells)
                unknowns, value, correction = value_and_correction(lambda m, f=known: f(m)[0], mesh)
                yield row(
                    f"{name}, {mesh.topology.dim}D",
                    unknowns,
                    known(mesh)[1] - value,
                    correction,
                    0.8,
                    1.25,
                )

    def singular() -> Any:
        from jumpset.fem.meshes import geometry
        from jumpset.fem.meshes.refinement import refine

        model = runpy.run_path(str(ROOT / "forms" / "l_shape.py"))["model"]
        file = str(ROOT / "meshes" / "l-shape.msh")
        graded = jumpset.make_mesh(file=file, refinements=4)
        for radius in 0.3 * 0.5 ** np.arange(10):
            graded = refine(graded, np.linalg.norm(geometry.midpoints(graded), axis=1) < radius)
        size, reference, _ = value_and_correction(model, graded, estimate=False)
        for refinements in range(4):
            mesh = jumpset.make_mesh(file=file, refinements=refinements)
            unknowns, value, correction = value_and_correction(model, mesh)
            name = f"L-shape, against {size:,} graded unknowns"
            yield row(name, unknowns, reference - value, correction, 0.5, 2)

    def row(
        name: str, unknowns: int, error: float, correction: float, low: float, high: float
    ) -> list[str]:
        ratio = correction / error
        met = f"{low} to {high}: {verdict(low <= ratio <= high)}"
        return [name, f"{unknowns:,}", f"{error:.3e}", f"{ratio:.3f}", met]

    header = ["problem", "unknowns", "true error", "estimated / true", "target"]
    table(
        "Error estimates for a fixed control",
        header,
        (r for part in (smooth, singular) for r in part()),
    )


def against_uniform(run: str, uniform_dofs: int, adaptive_dofs: int, least_gain: float) -> None:
    """The reference is the corrected objective of the finest adaptive level."""
    limits = {"uniform": uniform_dofs, "dwr": adaptive_dofs}
    results = {
        strategy: timed_run(run, f"adapt.strategy={strategy}", f"adapt.max_dofs={limit}")
        for strategy, limit in limits.items()
    }
    finest = results["dwr"]["levels"][-1]
    reference = finest["objective"] + finest["correction"]

    def error(level: dict[str, Any]) -> float:
        return abs(level["objective"] - reference)

    table(
        f"{run}: optimized objective against the reference {reference:.6f}",
        ["strategy", "unknowns", "control cells", "error", "estimate", "estimate / error"],
        (
            [
                strategy,
                f"{level['state_dofs']:,}",
                f"{level['control_cells']:,}",
                f"{error(level):.2e}",
                f"{level['error_estimate']:.2e}",
                f"{level['error_estimate'] / error(level):.2f}",
            ]
            for strategy, result in results.items()
            for level in result["levels"]
        ),
    )
    uniform = results["uniform"]["levels"][-1]
    falling = np.log([[error(level), level["state_dofs"]] for level in results["dwr"]["levels"]])
    gain = uniform["state_dofs"] / np.exp(np.interp(np.log(error(uniform)), *falling[::-1].T))
    print(
        f"The error of {uniform['state_dofs']:,} uniform unknowns is reached with {gain:.1f} times "
        f"fewer, interpolating between levels (target {least_gain}: {verdict(gain >= least_gain)})"
        ". The runs took "
        f"{results['uniform']['wall']:.0f} s (uniform) and {results['dwr']['wall']:.0f} s.\n"
    )


def plain_solve(cells: int) -> None:
    """The state equation of `source` in DOLFINx alone. Prints the seconds of its two parts."""
    from mpi4py import MPI

    # isort: split
    import dolfinx.fem.petsc
    import ufl

    started = time.perf_counter()
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    MPI.COMM_WORLD.Barrier()
    meshed = time.perf_counter()
    dolfinx.fem.petsc.LinearProblem(
        (1e-2 * ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx,
        x[0] * x[1] * v * ufl.dx,
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
    ).solve()
    if MPI.COMM_WORLD.rank == 0:
        ended = time.perf_counter()
        print(json.dumps({"all": ended - started, "solve": ended - meshed}))


def timed_plain_solve(cells: int, ranks: int) -> dict[str, float]:
    launcher = [] if ranks == 1 else [str(BIN / "mpirun"), "-n", str(ranks)]
    command = [*launcher, sys.executable, __file__, "--plain", str(cells)]
    done = subprocess.run(command, capture_output=True, check=True, env=dict(os.environ))
    return json.loads(done.stdout.splitlines()[-1])


def large() -> None:
    cells = 80
    settings = ["mesh.shape=box", f"mesh.cells={cells // 2}", "mesh.refinements=1"]
    # These compile the forms and kernels, which the timed runs then find in the caches.
    timed_plain_solve(4, 1)
    timed_run("source", "mesh.shape=box", "mesh.cells=6")
    runs = [timed_run("source", *settings, ranks=ranks) for ranks in (1, 2)]
    plain = [timed_plain_solve(cells, ranks) for ranks in (1, 2)]
    times = {
        "jumpset, the whole process": [run["wall"] for run in runs],
        "jumpset, PDE part": [run["seconds"]["pde"] for run in runs],
        "plain DOLFINx: mesh, assembly and solve": [part["all"] for part in plain],
        "plain DOLFINx: assembly and solve": [part["solve"] for part in plain],
    }
    gains = [one / two for one, two in times.values()]
    table(
        "source in 3D: {state_dofs:,} unknowns, {control_cells:,} control cells".format(**runs[1]),
        ["", "seconds on 1 rank", "on 2 ranks", "gain"],
        (
            [name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]
            for name, (one, two) in times.items()
        ),
    )
    fits = runs[1]["wall"] <= 900 and runs[1]["megabytes"] <= 8000
    print(
        f"Objectives {runs[0]['objective']:.9f} and {runs[1]['objective']:.9f}. Two ranks take "
        f"{runs[1]['megabytes'] / 1000:.1f} GB (15 minutes and 8 GB: {verdict(fits)}). The whole "
        f"process gains {gains[0] / gains[2]:.0%} of what the plain solve gains (85 %: "
        f"{verdict(gains[0] >= 0.85 * gains[2])}), and {gains[0] / gains[3]:.0%} of what that "
        "gains without its mesh.\n"
    )


def l_shape() -> None:
    against_uniform("l-shape", 80_000, 60_000, 4)


def fichera() -> None:
    against_uniform("fichera", 80_000, 60_000, 2)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--plain"]:
        plain_solve(int(sys.argv[2]))
    else:
        run_sections(estimates, l_shape, fichera, large)
