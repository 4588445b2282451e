"""All the spatial work, done once: a rational Krylov reduction of the switches' responses."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from jumpset.arrays import Floats
from jumpset.control.response import Modal, ModalResponse, step_responses
from jumpset.control.schedule import padded
from jumpset.errors import InputError, SolveError
from jumpset.fem.parabolic_system import ParabolicSystem

#: The basis grows until a whole cycle of shifts changes no step response by more than this share.
TOLERANCE = 1e-6
#: The source and the target are sampled in the middle of this many equal steps.
DATA_STEPS = 1024
_SHIFTS = (4.0, 60.0, 900.0, 13500.0)
_MOST_CYCLES = 40
_WORST_CONDITION = 1e6


def reduced_response(system: ParabolicSystem) -> ModalResponse:
    model = system.model
    basis, (rates, modes, inputs) = _krylov_basis(system)
    weight = _projected(system, system.weight, basis)
    spectrum = np.linalg.eigvalsh(weight)
    if spectrum[0] < -1e-9 * spectrum[-1]:
        raise InputError("The model's `norm` must not be negative for any error.")
    target = padded(model.target_times or [[]] * len(model.switches), model.horizon)
    load, offset = None, 0.0
    if model.target is not None:
        load, offset = _free_misfit(system, basis)
        load = load @ modes
    return ModalResponse(
        float(model.horizon), rates, inputs, modes.T @ weight @ modes, target, load, offset
    )


def _krylov_basis(system: ParabolicSystem) -> tuple[Floats, tuple[Modal, Modal, Modal]]:
    """Rows that are orthonormal for the mass matrix, and the modal form of the system on them."""
    horizon = system.model.horizon
    solvers = [system.solver(shift / horizon) for shift in _SHIFTS]
    probes = horizon * 0.5 ** np.arange(0, 16, 0.5)
    basis, loads = np.empty((0, system.inputs.shape[1])), list(system.inputs)
    earlier = np.zeros((len(probes), 0, len(loads)))
    for _ in range(_MOST_CYCLES):
        for solve in solvers:
            count = len(basis)
            for load in loads:
                basis = _extended(system, basis, solve(load))
            loads = [system.apply(system.mass, row) for row in basis[count:]]
        if not len(basis):
            raise InputError("No switch acts on the state. Check `switches` and `dirichlet`.")
        operator = _projected(system, system.operator, basis)
        forcing = system.total(basis @ system.inputs.T)
        rates, modes, inputs = system.team.on_root(partial(_modal, operator, forcing))
        responses = (modes @ (step_responses(rates, probes)[:, :, None] * inputs)).real
        change = responses.copy()
        change[:, : earlier.shape[1]] -= earlier
        errors, sizes = (probes @ (part**2).sum(axis=1) for part in (change, responses))
        if not np.isfinite(sizes).all():
            raise SolveError("The state overflows before the horizon. Check the operator's sign.")
        if not loads or (errors <= TOLERANCE**2 * sizes).all():
            if np.linalg.cond(modes) <= _WORST_CONDITION:
                return basis, (rates, modes, inputs)
            break
        earlier = responses
    raise SolveError(
        "The equation has no accurate reduced model in modal form, as happens when convection "
        "dominates or waves travel. Parabolic needs more diffusion, or a shorter horizon."
    )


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


def _modal(operator: Floats, forcing: Floats) -> tuple[Modal, Modal, Modal]:
    symmetric = np.abs(operator - operator.T).max() <= 1e-11 * np.abs(operator).max()
    rates, modes = np.linalg.eigh(operator) if symmetric else np.linalg.eig(operator)
    return rates, modes, np.linalg.solve(modes, forcing)


def _free_misfit(system: ParabolicSystem, basis: Floats) -> tuple[Floats, float]:
    """With all switches off: the tracking term's gradient on each step, and the term itself."""
    step = system.model.horizon / DATA_STEPS
    loads, own, shared = np.empty((DATA_STEPS, len(basis))), 0.0, 0.0
    for index, state in enumerate(_free_states(system, step)):
        moment = (index + 0.5) * step
        weighted, pull = system.apply(system.weight, state), system.pull(moment)
        loads[index] = basis @ (weighted + pull)
        own += state @ (weighted / 2 + pull)
        shared += system.constant(moment)
    return system.total(loads), float(step * (system.total(own) + shared))


def _free_states(system: ParabolicSystem, step: float) -> Iterator[Floats]:
    """The mean state on each step, by an L-stable Runge-Kutta method of second order."""
    state = system.initial
    if system.model.source is None and not system.total(np.abs(state).sum()):
        yield from (state for _ in range(DATA_STEPS))
        return
    share = 1 - math.sqrt(0.5)
    solve = system.solver(1 / (share * step))
    for index in range(DATA_STEPS):
        source = system.source((index + 0.5) * step)
        first = solve(source - system.apply(system.operator, state))
        stage = state + (1 - share) / share * first
        end = stage + solve(source - system.apply(system.operator, stage))
        yield (1 - share) * (state + first) + share * end
        state = end
