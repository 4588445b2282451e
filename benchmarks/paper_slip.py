"""Tables 2 and 3 of Baraldi and Manns, "Domain decomposition for integer optimal control with
total variation regularization": SLIP and block-SLIP with the paper's radius rule."""

from common import differences, run_sections, table, wanted  # isort: skip  (sets the thread counts)

import jumpset

PATCHES = (1, 4, 9)
# By cells a side and weight: the objective, total variation and seconds for each of PATCHES.
# The paper's SLIP is its algorithm with one patch.
LINE = {
    (4096, 0.125e-3): [(0.003017, 12, 21), (0.002757, 12, 41), (0.002759, 12, 135)],
    (4096, 0.5e-3): [(0.006074, 8, 13), (0.006074, 8, 27), (0.006074, 8, 54)],
    (4096, 2e-3): [(0.015787, 6, 6), (0.015788, 6, 13), (0.015787, 6, 22)],
    (16384, 0.125e-3): [(0.003010, 12, 615), (0.002743, 12, 1579), (0.002744, 12, 4671)],
    (16384, 0.5e-3): [(0.006072, 8, 267), (0.006072, 8, 636), (0.006072, 8, 1659)],
    (16384, 2e-3): [(0.015786, 6, 119), (0.015786, 6, 461), (0.015786, 6, 432)],
}
SQUARE = {
    (64, 0.5e-3): [(0.6749, 1.8593, 55), (0.6749, 1.8593, 42), (0.6749, 1.8593, 114)],
    (64, 0.75e-3): [(0.6753, 1.7500, 107), (0.6753, 1.7500, 51), (0.6753, 1.7500, 115)],
    (64, 1e-3): [(0.6758, 1.2812, 353), (0.6758, 1.2812, 214), (0.6758, 1.7187, 76)],
    (64, 1.25e-3): [(0.6761, 1.2656, 256), (0.6761, 1.2656, 222), (0.6762, 1.6718, 95)],
    (64, 1.5e-3): [(0.6764, 1.2656, 164), (0.6764, 1.2656, 172), (0.6766, 1.6718, 97)],
    (64, 1.75e-3): [(0.6768, 1.2656, 149), (0.6768, 1.2656, 108), (0.6768, 1.2656, 138)],
    (64, 2e-3): [(0.6771, 1.2500, 123), (0.6771, 1.2500, 117), (0.6771, 1.2500, 119)],
    (64, 2.25e-3): [(0.6774, 1.2343, 149), (0.6774, 1.2343, 115), (0.6774, 1.2343, 148)],
    (96, 0.5e-3): [(0.6711, 1.8854, 234), (0.6711, 1.8645, 264), (0.6711, 1.8645, 323)],
    (96, 0.75e-3): [(0.6716, 1.7604, 980), (0.6716, 1.7604, 503), (0.6716, 1.7604, 434)],
    (96, 1e-3): [(0.6720, 1.2708, 9151), (0.6720, 1.7395, 612), (0.6720, 1.7395, 362)],
    (96, 1.25e-3): [(0.6723, 1.2604, 66740), (0.6723, 1.2604, 49990), (0.6723, 1.2604, 9017)],
    (96, 1.5e-3): [(0.6726, 1.2604, 5628), (0.6726, 1.2604, 10807), (0.6728, 1.6875, 489)],
    (96, 1.75e-3): [(0.6729, 1.2500, 3733), (0.6729, 1.2395, 3894), (0.6733, 1.6562, 434)],
    (96, 2e-3): [(0.6732, 1.2395, 1614), (0.6732, 1.2395, 1942), (0.6732, 1.2395, 820)],
    (96, 2.25e-3): [(0.6735, 1.2395, 1228), (0.6735, 1.2395, 1050), (0.6735, 1.2395, 586)],
    (128, 1e-3): [(0.6738, 1.2734, 134313), (0.6738, 1.2734, 393184), (0.6738, 1.7344, 1053)],
}
# Every iteration begins at the largest radius, on the finest cells.
RULE = {"method.reset_radius": True, "method.levels": 1, "method.acceptance": 1e-4}


def solved(run, cells, weight, patches, settings):
    own = {"mesh.cells": cells, "control.tv_weight": weight}
    if patches > 1:
        # The paper's overlaps are 0.2 on (-1, 1) and 0.1 on the unit square.
        own |= {"method.name": "block-slip", "method.patches": patches, "method.overlap": 0.1}
    return jumpset.run(run, RULE | settings | own).summary


def compare(title, run, quoted, digits, settings):
    def rows():
        for (cells, weight), entries in quoted.items():
            for patches, (objective, variation, seconds) in zip(PATCHES, entries, strict=True):
                if wanted(N=cells, weight=weight, patches=patches):
                    ours = solved(run, cells, weight, patches, settings)
                    yield (
                        *(cells, weight, patches),
                        *(f"{ours['objective']:.{digits + 1}f}", f"{objective:.{digits}f}"),
                        f"{ours['tracking']:.{digits + 1}f}",
                        *(f"{ours['total_variation']:.5g}", variation),
                        *(f"{ours['seconds']['total']:.1f}", f"{seconds:,}"),
                        *(ours["iterations"], ours["status"]),
                    )

    if any(wanted(N=cells, weight=weight) for cells, weight in quoted):
        solved(run, 16, 1e-3, 4, settings)  # Fills the caches.
        header = ["N", "weight", "patches", "objective", "(quoted)", "tracking", "TV", "(quoted)"]
        table(title, [*header, "seconds", "(quoted)", "iterations", "status"], rows())


def table2():
    # The radius 0.125 is this share of the interval's length.
    settings = {"method.radius": 0.0625, "method.max_iterations": 1000}
    compare("Table 2: deconvolution", "deconvolution", LINE, 6, settings)


def table3():
    settings = {"method.radius": 0.125, "method.max_iterations": 100}
    compare("Table 3: convection", "convection", SQUARE, 4, settings)


if __name__ == "__main__":
    cells, weights = (sorted(set(column)) for column in zip(*LINE, *SQUARE, strict=True))
    run_sections(table2, table3, rows={"N": cells, "weight": weights, "patches": PATCHES})
    differences(
        "In 2D, steps come from the native solver, a heuristic with a bound, where the paper "
        "proves them with Gurobi. In 1D both are exact, but equally good steps may differ. The "
        "methods are local, so either can lead to another minimum.",
        "Halvings of the radius that would give the rejected step again are skipped.",
        "The paper does not give the Lipschitz constant of its domination test. Ours is estimated "
        "from the trials of each iteration.",
        "The target of convection is the one that gives the paper's table; forms/convection.py "
        "says how it differs from the printed one.",
        "Our seconds leave out imports. The paper's are from another machine.",
    )
