"""All the spatial work, done once: a rational Krylov reduction of the switches' responses."""

import math
from collections.abc import Iterator

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.switching.modal_response import ModalResponse
from jumpset.control.switching.schedule import padded
from jumpset.control.switching.small_system import NO_REDUCTION, SmallSystem
from jumpset.errors import InputError, SolveError
from jumpset.fem.transient.parabolic_system import ParabolicSystem

#: The basis grows until a whole cycle of shifts changes no step response by more than this share.
TOLERANCE = 1e-6
#: The source and the target are sampled in the middle of equal steps, until two of these counts
#: agree. The first is prime, so that periodic data cannot look the same to it and the second.
_DATA_STEPS = (331, 1024, 4096, 16384, 65536)
#: The relative difference that counts as agreement, and the one that will do for the last count.
_AGREEMENT, _LAST_AGREEMENT = 1e-3, 0.05
_SHIFTS = (4.0, 60.0, 900.0, 13500.0)
_MOST_CYCLES = 40


def reduced_response(system: ParabolicSystem) -> ModalResponse:
    model = system.model
    basis, small = _krylov_basis(system)
    rates, modes, inputs = system.team.on_root(small.modal_form)
    weight = _projected(system, system.weight, basis)
    spectrum = np.linalg.eigvalsh(weight)
    if spectrum[0] < -1e-9 * spectrum[-1]:
        raise InputError("The model's `norm` must not be negative for any error.")
    target = padded(model.target_times or [[]] * len(model.switches), model.horizon)
    load, offset = None, 0.0
    if model.target is not None:
        load, offset = _resolved_misfit(system, basis)
        load = load @ modes
    return ModalResponse(
        float(model.horizon), rates, inputs, modes.T @ weight @ modes, target, load, offset
    )


def _krylov_basis(system: ParabolicSystem) -> tuple[Floats, SmallSystem]:
    """Rows that are orthonormal for the mass matrix, and the system projected on them."""
    horizon = float(system.model.horizon)
    solvers = [system.solver(shift / horizon) for shift in _SHIFTS]
    basis, loads = np.empty((0, system.inputs.shape[1])), list(system.inputs)
    earlier = None
    for _ in range(_MOST_CYCLES):
        for solve in solvers:
            count = len(basis)
            for load in loads:
                basis = _extended(system, basis, solve(load))
            loads = [system.apply(system.mass, row) for row in basis[count:]]
        if not len(basis):
            raise InputError("No switch acts on the state. Check `switches` and `dirichlet`.")
        operator = _projected(system, system.operator, basis)
        small = SmallSystem(operator, system.total(basis @ system.inputs.T), horizon)
        if not loads or (earlier and small.distance(earlier.responses) <= TOLERANCE):
            return basis, small
        earlier = small
    raise SolveError(NO_REDUCTION)


def _extended(system: ParabolicSystem, basis: Floats, vector: Floats) -> Floats:
    """With the part of `vector` that is new, if there is any."""
    squares = []
    for _ in range(3):
        image = system.apply(system.mass, vector)
        products = system.total(np.append(basis @ image, vector @ image))
        squares.append(products[-1])
        vector = vector - products[:-1] @ basis
    if squares[0] < 0:
        raise InputError("The model's `mass` must be symmetric and positive.")
    if squares[-1] <= 1e-22 * squares[0]:
        return basis
    return np.vstack([basis, vector / math.sqrt(squares[-1])])


def _projected(system: ParabolicSystem, matrix: object, basis: Floats) -> Floats:
    return system.total(basis @ np.array([system.apply(matrix, row) for row in basis]).T)


def _resolved_misfit(system: ParabolicSystem, basis: Floats) -> tuple[Floats, float]:
    """With all switches off: the tracking term's gradient on each step, and the term itself."""
    earlier = math.inf
    for steps in _DATA_STEPS:
        loads, term, of_zero = _free_misfit(system, basis, steps)
        share = _LAST_AGREEMENT if steps == _DATA_STEPS[-1] else _AGREEMENT
        # Where the free state meets the target, only the error of the steps is left to compare.
        if abs(term - earlier) <= share * abs(term) + 1e-9 * of_zero:
            return loads, term
        earlier = term
    raise SolveError(
        f"The model's data or state vary too quickly for {steps:,} time steps. "
        "Shorten `horizon`, or smooth `source` and `target` in time."
    )


def _free_misfit(system: ParabolicSystem, basis: Floats, steps: int) -> tuple[Floats, float, float]:
    """The same by a given number of steps, and the tracking term of a zero state."""
    step = system.model.horizon / steps
    loads, own, shared = np.empty((steps, len(basis))), 0.0, 0.0
    for index, state in enumerate(_free_states(system, steps)):
        moment = (index + 0.5) * step
        weighted, pull = system.apply(system.weight, state), system.pull(moment)
        loads[index] = basis @ (weighted + pull)
        own += state @ (weighted / 2 + pull)
        shared += system.constant(moment)
    return system.total(loads), float(step * (system.total(own) + shared)), step * shared


def _free_states(system: ParabolicSystem, steps: int) -> Iterator[Floats]:
    """The mean state on each step, by an L-stable Runge-Kutta method of second order."""
    state, step = system.initial, system.model.horizon / steps
    if system.model.source is None and not system.total(np.abs(state).sum()):
        yield from (state for _ in range(steps))
        return
    share = 1 - math.sqrt(0.5)
    solve = system.solver(1 / (share * step))
    for index in range(steps):
        source = system.source((index + 0.5) * step)
        first = solve(source - system.apply(system.operator, state))
        stage = state + (1 - share) / share * first
        end = stage + solve(source - system.apply(system.operator, stage))
        yield (1 - share) * (state + first) + share * end
        state = end
