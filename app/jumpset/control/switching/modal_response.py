"""The tracking term of a small linear system in modal form, integrated exactly in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jumpset.arrays import Floats
from jumpset.control.switching.jump_model import JumpModel
from jumpset.control.switching.schedule import directions
from jumpset.errors import SolveError

#: Real for a symmetric operator, otherwise complex.
type Modal = NDArray[Any]

_CHUNK_ENTRIES = 500_000
#: The load changes abruptly if by this share of its size, within one of so many equal spans.
_ABRUPT, _SPANS = 0.1, 1024


@dataclass(frozen=True, eq=False)
class ModalResponse:
    """`∫ x·weight·x / 2 + load·x dt + offset`, where `x' = -rates x + inputs (u - target)`.

    `x` starts at zero. `target` is a schedule. `load` has a row for each of some equal time
    steps, on which it is constant. Together the terms must be half the square of a norm.
    """

    horizon: float
    rates: Modal
    inputs: Modal
    weight: Modal
    target: Floats
    load: Modal | None = None
    offset: float = 0.0

    @property
    def switches(self) -> int:
        return self.inputs.shape[1]

    @property
    def breaks(self) -> Floats:
        """The times at which the target switches or the load changes abruptly."""
        if self.load is None:
            return np.unique(self.target)
        starts = np.arange(0, len(self.load), max(1, len(self.load) // _SPANS))
        felt = (np.add.reduceat(self.load, starts) @ self.inputs).real
        abrupt = (np.abs(np.diff(felt, axis=0)) > _ABRUPT * np.abs(felt).max()).any(axis=1)
        return np.union1d(self.target, starts[1:][abrupt] * self.horizon / len(self.load))

    def model(self, times: Floats) -> JumpModel:
        """The tracking term of the controls that jump only at `times`, in any order."""
        points, places = np.unique(np.append(times, self.target), return_inverse=True)
        gram = self._gram(points)
        wanted = np.zeros((self.switches, len(points)))
        rows = np.arange(self.switches)[:, None]
        slots = places[len(times) :].reshape(self.target.shape)
        np.add.at(wanted, (rows, slots), np.tile(directions(self.target.shape[1]), (len(rows), 1)))
        pull, load = gram @ wanted.ravel(), self._load_slopes(points).ravel()
        constant = float(self.offset + (pull / 2 - load) @ wanted.ravel())
        if not np.isfinite(constant + gram.sum()):
            raise SolveError("The state overflows before the horizon. Check the operator's sign.")
        kept = (rows * len(points) + places[: len(times)]).ravel()
        return JumpModel(times, gram[np.ix_(kept, kept)], (load - pull)[kept], constant)

    def _gram(self, points: Floats) -> Floats:
        """Inner products of the responses to unit jumps at the ascending `points`."""
        count, modes = len(points), len(self.rates)
        gram = np.zeros((self.switches, count, self.switches, count))
        chunk = max(1, _CHUNK_ENTRIES // (modes * max(count, modes)))
        for start in range(0, count, chunk):
            stop = min(count, start + chunk)
            later = points[start:stop]
            together, head_start = self._overlaps(self.horizon - later)
            lead = step_responses(self.rates, np.maximum(later[:, None] - points[:stop], 0.0))
            block = together[:, None] + (lead @ head_start).real
            block *= np.tri(stop - start, stop, start)[:, :, None]
            shape = (stop - start, stop, self.switches, self.switches)
            gram[:, :stop, :, start:stop] = block.reshape(shape).transpose(2, 1, 3, 0)
        gram[:, np.arange(count), :, np.arange(count)] /= 2
        upper = gram.reshape(self.switches * count, -1)
        return upper + upper.T

    def _overlaps(self, spans: Floats) -> tuple[Floats, Modal]:
        """For each pair of switches, the integral of their step responses over the last `spans`.

        The second array is what each mode adds for each unit that the first has risen before.
        """
        rates, span = self.rates, spans[:, None, None]
        rise, area = step_responses(rates, spans), _area(rates, spans)
        sums = rates[:, None] + rates
        slow = np.abs(sums) * self.horizon < 1e-7
        products = area[:, :, None] + area[:, None] - rise[:, :, None] * rise[:, None]
        products = np.where(slow, span**3 / 3, products / np.where(slow, 1.0, sums))
        both = (self.weight * products) @ self.inputs
        gain = self.weight @ (area[:, :, None] * self.inputs) - rates[:, None] * both
        together = (self.inputs.T @ both).real.reshape(len(spans), -1)
        head_start = self.inputs[:, :, None] * gain[:, :, None]
        return together, head_start.reshape(len(spans), len(rates), -1)

    def _load_slopes(self, points: Floats) -> Floats:
        if self.load is None:
            return np.zeros((self.switches, len(points)))
        step = self.horizon / len(self.load)
        cell = np.minimum((points / step).astype(int), len(self.load) - 1)
        plain, weighted = self._load_tails
        tails = self._tail((cell + 1) * step - points, self.load[cell], plain[cell], weighted[cell])
        return (tails @ self.inputs).real.T

    @cached_property
    def _load_tails(self) -> tuple[Modal, Modal]:
        """The load's integral from the end of each step on: plain, and against a step response."""
        assert self.load is not None
        step = np.array([self.horizon / len(self.load)])
        plain = step * (self.load.sum(axis=0) - np.cumsum(self.load, axis=0))
        weighted = np.zeros_like(plain)
        for cell in range(len(self.load) - 1, 0, -1):
            weighted[cell - 1] = self._tail(step, self.load[cell], plain[cell], weighted[cell])[0]
        return plain, weighted

    def _tail(self, spans: Floats, load: Modal, plain: Modal, weighted: Modal) -> Modal:
        rise = step_responses(self.rates, spans)
        return _area(self.rates, spans) * load + rise * (plain - self.rates * weighted) + weighted


def step_responses(rates: Modal, spans: Floats) -> Modal:
    """Each mode's response to a unit jump, `spans` later."""
    rates = np.where(rates == 0, 1e-100, rates)
    return np.expm1(spans[..., None] * -rates) / -rates


def _area(rates: Modal, spans: Floats) -> Modal:
    """The integral of `step_responses` from 0 to `spans`."""
    z = spans[:, None] * rates
    small = np.abs(z) < 1e-2
    series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z * (1 / 720 - z / 5040))))
    safe = np.where(small, 1.0, z)
    return spans[:, None] ** 2 * np.where(small, series, (safe + np.expm1(-safe)) / safe**2)
