"""The exact step: a MILP over the flips that the native step and its bound leave open."""

import math
import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from jumpset.errors import SolveError
from jumpset.integer import milp
from jumpset.integer.steps.flips import Flips, Mask
from jumpset.integer.steps.lagrangian import Lagrangian
from jumpset.integer.steps.native import Attempt

# A MILP solver may overrun the budget by its tolerance. Each such answer is excluded in turn.
_MOST_OVERRUNS = 20


def require(solver: str) -> None:
    """Refuse a solver that is not there, even if a step turns out not to need it."""
    if solver == "gurobi":
        milp.solve(milp.Program(np.ones(1), np.ones((1, 1))), solver)


def prove(all_flips: Flips, attempt: Attempt, solver: str, deadline: float) -> Attempt:
    """Improve `attempt` until it is proven optimal, or time runs out."""
    if attempt.optimal or time.monotonic() > deadline:
        return attempt
    # Most of the time is kept for the MILP.
    possible, certain = _settled(all_flips, attempt, (3 * time.monotonic() + deadline) / 4)
    flips = all_flips.only(possible)
    if len(flips) == 0:
        return replace(attempt, lower_bound=0.0, optimal=True)
    start = attempt.chosen[possible]
    overruns: list[Mask] = []
    while len(overruns) <= _MOST_OVERRUNS:
        seconds = max(deadline - time.monotonic(), 0.0)
        found = milp.solve(
            _program(flips, attempt.budget, certain[possible], overruns),
            solver,
            start=np.concatenate([start, _excess(flips, start)]),
            time_limit=seconds if math.isfinite(seconds) else None,
            prove_start=True,
        )
        if found.status not in ("optimal", "time_limit"):
            raise SolveError(f"{found.solver} calls a feasible step {found.status}.")
        attempt = replace(attempt, lower_bound=max(attempt.lower_bound, found.bound))
        better = start if found.x is None else found.x[: len(flips)] > 0.5
        if flips.lengths[better].sum() <= attempt.budget:
            chosen = attempt.chosen.copy()
            chosen[possible] = min(start, better, key=flips.change)
            return replace(attempt, chosen=chosen, optimal=found.status == "optimal")
        overruns.append(better)
    return attempt


def _settled(flips: Flips, attempt: Attempt, deadline: float) -> tuple[Mask, Mask]:
    """The flips that a step as good as `attempt` may make, and those that it must.

    Ruling flips out raises the bound, which may rule out more.
    """
    possible, certain = flips.lengths <= attempt.budget, np.zeros(len(flips), bool)
    ceiling = flips.change(attempt.chosen) + 10 * flips.noise
    while True:
        left, chosen = flips.only(possible), attempt.chosen[possible]
        lagrangian = Lagrangian(left)
        price, _ = lagrangian.maximize(attempt.budget, deadline)
        prices, priced_ceiling = price * left.lengths, ceiling + price * attempt.budget
        forced = lagrangian.cut.forced(chosen, prices, priced_ceiling, deadline)
        certain[possible] |= forced & chosen
        possible[np.flatnonzero(possible)[forced & ~chosen]] = False
        if possible.sum() >= 0.98 * len(left):
            return possible, certain


def _excess(flips: Flips, chosen: Mask) -> Mask:
    """The variables of the soft pairs in `_program`."""
    one, other = chosen[flips.pairs.T]
    return (one & (other == (flips.coupling > 0)))[np.abs(flips.coupling) < flips.penalty]


def _program(flips: Flips, budget: float, certain: Mask, overruns: list[Mask]) -> milp.Program:
    """One row for each pair (a, b), with a variable y of its own unless it is a hard one.

    Flips that repel pay for y >= a + b - 1. Those that attract have a b = a - y, y >= a - b.
    """
    count, repel = len(flips), flips.coupling > 0
    soft = np.abs(flips.coupling) < flips.penalty
    # Going down, it is the first flip of a cell's pair that needs the second.
    turned = ~soft & ~repel & flips.upward[flips.pairs[:, 0]]
    one, other = np.where(turned[:, None], flips.pairs[:, ::-1], flips.pairs).T
    cost = flips.linear + np.bincount(one, np.minimum(flips.coupling, 0), count)
    nodes = sparse.eye_array(count, format="csr")
    pairs = nodes[one] + sparse.diags_array(np.where(repel, 1.0, -1.0)) @ nodes[other]
    scale = flips.lengths.mean()
    limits = sparse.csr_array(np.array([flips.lengths / scale, *overruns]))
    excess = -sparse.eye_array(len(soft), format="csc")[:, soft]
    return milp.Program(
        # A huge gain that is certain must not set the scale of the solver's tolerances.
        cost=np.concatenate([np.where(certain, 0.0, cost), np.abs(flips.coupling[soft])]),
        matrix=sparse.block_array([[pairs, excess], [limits, None]]),
        row_upper=np.concatenate([repel, [budget / scale], [one.sum() - 1 for one in overruns]]),
        lower=np.concatenate([certain, np.zeros(soft.sum())]),
        upper=1.0,
        integer=np.arange(count + soft.sum()) < count,
        offset=cost[certain].sum(),
    )
