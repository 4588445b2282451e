"""Tables 2 and 3 of Clason, Tameling and Wirth, "Convex relaxation of discrete vector-valued
optimization problems": the work of Newton's method at γ = 100/2^k."""

from common import differences, run_sections, table, wanted  # isort: skip  (sets the thread counts)

import jumpset

# By k: Newton steps, line searches, nodes off the values, and GMRES iterations a step.
BLOCH = {
    0: (3, 0, 1000, 3),
    6: (3, 0, 1000, 7),
    9: (4, 0, 862, 7.5),
    13: (5, 0, 376, 7.4),
    16: (5, 0, 191, 7.8),
    19: (5, 0, 44, 8.2),
    23: (4, 0, 3, 3.8),
    26: (100, 98, 3, 3.1),
    30: (101, 99, 3, 4.3),
}
ELASTICITY = {
    9: (2, 0, 4225),
    13: (4, 0, 4210),
    16: (5, 0, 3747),
    19: (5, 0, 1245),
    23: (4, 0, 179),
    26: (6, 2, 84),
    29: (4, 1, 71),
    33: (4, 2, 68),
    36: (5, 3, 68),
    39: (6, 4, 68),
}
COUNTS = {
    "Newton steps": lambda level: level["newton_steps"],
    "shortened steps": lambda level: level["damped_steps"],
    "off the values": lambda level: level["off_values"],
    "Hessian actions a step": lambda level: (
        f"{level['hessian_actions'] / max(level['newton_steps'], 1):.1f}"
    ),
}


def compare(title, run, solver, quoted):
    """The continuation runs through every k up to the last chosen one."""
    if not (chosen := [k for k in quoted if wanted(k=k)]):
        return
    settings = {"method.newton_solver": solver, "method.gamma_min": 100 / 2 ** max(chosen)}
    result = jumpset.run(run, settings).summary
    levels = {level["gamma"]: level for level in result["continuation"]}
    counts = dict(list(COUNTS.items())[: len(quoted[chosen[0]])])

    def row(k):
        level = levels.get(gamma := 100 / 2**k)
        ours = [count(level) if level else "not solved" for count in counts.values()]
        pairs = zip(ours, quoted[k], strict=True)
        return k, f"{gamma:.1e}", *(figure for pair in pairs for figure in pair)

    header = ["k", "γ", *(text for name in counts for text in (name, "(quoted)"))]
    table(f"{title} ({result['iterations']} steps in all)", header, map(row, chosen))


def table2():
    compare("Table 2: Bloch, three phases", "bloch", "krylov", BLOCH)


def table3():
    compare("Table 3: elasticity, concentric values", "elasticity", "direct", ELASTICITY)


if __name__ == "__main__":
    run_sections(table2, table3, rows={"k": sorted({*BLOCH, *ELASTICITY})})
    differences(
        "The first step at each γ keeps every cell on the face of the envelope that it had at the "
        "last γ, and is never shortened.",
        "The line search minimizes the dual objective along the step where that is convex. The "
        "paper's backtracks on the residual, which is our fallback.",
        "Newton stops at a residual of 1e-8 of the values' extent in each cell, or at the floor "
        "that rounding sets. The paper stops at a residual of 1e-7 for Bloch, and at repeated "
        "active sets for elasticity.",
        "GMRES works only on the cells between values, to 1e-5 of the residual instead of 1e-10. "
        "We count Hessian actions: one for each GMRES iteration, and one for the right-hand side.",
        "A γ that fails is approached in smaller strides, where the paper's continuation ends.",
        "Table 3 has 65 × 65 vertices, as its 4,225 nodes show, and α = 1e-3. Our mesh's diagonals "
        "and lumped control mass may differ from the authors'. The paper rounds γ to one digit.",
    )
