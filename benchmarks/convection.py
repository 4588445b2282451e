"""SLIP on the convection benchmark, from the zero control."""

from common import table, timed_run, verdict

# Cells a side, weight, the objective of an independent implementation, the seconds allowed, and
# the seconds of SLIP and of the best block-SLIP as published by Baraldi and Manns.
ROWS = [
    (64, 5e-4, 0.67507, 10, "55, 42"),
    (64, 1e-3, 0.67597, 10, "353, 76"),
    (64, 2.25e-3, 0.67755, 10, "149, 115"),
    (96, 1.25e-3, 0.67238, 25, "66,740, 9,017"),
    (128, 1e-3, 0.67381, 60, "134,313, 1,053"),
]


def row(cells, weight, reference, allowed, published):
    result = timed_run("convection", f"mesh.cells={cells}", f"control.tv_weight={weight}")
    close = abs(result["objective"] - reference) <= 5e-4
    return (
        *(cells, weight, f"{result['objective']:.5f}", reference),
        f"{result['total_variation']:.4f}",
        f"{result['wall']:.1f}",
        *(f"{result['seconds'][part]:.1f}" for part in ("pde", "subproblem")),
        f"{result['megabytes']:.0f}",
        published,
        verdict(close and result["wall"] <= allowed and result["megabytes"] < 1024),
    )


def main():
    timed_run("convection", "mesh.cells=32")  # Fills the caches.
    header = ["N", "weight", "objective", "reference (quoted)", "TV", "seconds", "PDE", "steps"]
    header += ["MB", "paper's seconds: SLIP, block-SLIP (quoted)", "target"]
    table("Convection", header, (row(*entry) for entry in ROWS))


if __name__ == "__main__":
    main()
