"""Random switching rules, and a reading of them that shares no code with the product."""

from itertools import groupby, pairwise, product

import numpy as np

from helpers.switching import obeys
from jumpset.control.switching.time_axis import steps_between

VALUE_SETS = {
    "switch": [[0], [1]],
    "levels": [[0], [1], [3]],
    "modes": np.eye(3).tolist(),
    "switches": list(map(list, product((0, 1), repeat=2))),
}


class Tank:
    """Three sensors read tanh of levels that the switches fill, against a target."""

    def __init__(self, grid, switches, seed=0, target=None):
        self.grid, self.cells, self.seed = grid, steps_between(grid), seed
        rng = np.random.default_rng(seed)
        self.inflows = rng.normal(0.3, 0.6, (switches, 3)) + np.eye(switches, 3)
        # The sensors are read at fixed times, so the objective is the same on every grid.
        moments = np.linspace(grid[0], grid[-1], 121)[1:, None]
        self.memory = np.diff(np.exp(2 * np.minimum(grid - moments, 0)))
        self.target = 0.4 + 0.4 * np.sin(moments * rng.uniform(2, 6, 3) + rng.uniform(0, 6, 3))
        if target is not None:
            self.target = self.readings(target)

    def on(self, grid):
        return Tank(grid, len(self.inflows), self.seed)

    def freed(self):
        tank = self.on(self.grid)
        tank.on_grid = self.on
        return tank

    def readings(self, control):
        return np.tanh(self.memory @ control.reshape(len(control), -1) @ self.inflows)

    def value(self, control):
        return np.square(self.readings(control) - self.target).mean()

    def gradient(self, control):
        readings = self.readings(control)
        pulls = 2 * (readings - self.target) * (1 - readings**2) / readings.size
        return (self.memory.T @ pulls @ self.inflows.T).reshape(control.shape)


def random_rules(rng, values, horizon):
    """Two to four keys. Durations fall on the points of a grid with 8 cells, and between them."""
    count = len(values[0])

    def state():
        value = values[rng.integers(len(values))]
        return value if count > 1 else value[0]

    def times(low, high, size=None):
        return (rng.integers(2 * low, 2 * high, size) * horizon / 16).tolist()

    start = times(0, 6)
    options = {
        "max_switches": rng.integers(1, 5, count).tolist(),
        "max_total_switches": int(rng.integers(1, 7)),
        "min_dwell": times(1, 3),
        "min_up": times(1, 4, count),
        "min_down": times(1, 4),
        "dwell_times": times(0, 3, (count, 3)),
        "max_up": times(1, 5),
        "max_total_up": times(2, 6, count),
        "previous": state(),
        "windows": [{"start": start, "end": start + times(1, 3), "allowed": [state(), state()]}],
        "forbidden_transitions": [[state(), state()], [state(), state()]],
        "transitions": [[state(), state()] for _ in range(3 * len(values))],
        "time_constraints": [
            {"coefficients": rng.choice([-1, 1], (count, 2)).tolist(), "upper": times(-2, 3)}
        ],
    }
    keys = {str(key): options[key] for key in rng.choice(list(options), rng.integers(2, 5), False)}
    if rng.random() < 0.3:
        keys |= {"previous": state(), "previous_for": times(0, 3)}
    return keys


def keeps(keys, rows, grid):
    """Whether the control with these rows on the cells of `grid` keeps the keys."""
    rows, slack = np.reshape(rows, (len(grid) - 1, -1)).tolist(), 1e-8 * (grid[-1] - grid[0])

    def row(state):
        return np.atleast_1d(state).tolist()

    previous, age = row(keys.get("previous", [0] * len(rows[0]))), keys.get("previous_for")
    for window in keys.get("windows", []):
        for value, (start, end) in zip(rows, pairwise(grid), strict=True):
            inside = start < window["end"] - slack and end > window["start"] + slack
            if inside and value not in map(row, window["allowed"]):
                return False
    is_value = len(previous) == 1 or any(previous) or len(previous) == 2
    for pair in pairwise([previous] * is_value + rows):
        listed = {
            key: [tuple(map(row, one)) for one in keys[key]] for key in keys if "trans" in key
        }
        barred = pair in listed.get("forbidden_transitions", [])
        if pair[0] != pair[1] and (barred or pair not in listed.get("transitions", [pair])):
            return False

    times = []
    for switch, levels in enumerate(zip(previous, *rows, strict=True)):
        own = {
            key: np.broadcast_to(keys[key], len(previous))[switch]
            for key in keys
            if "_up" in key or key in ("min_down", "min_dwell")
        }
        times.append([grid[k] for k, (old, new) in enumerate(pairwise(levels)) if old != new])
        lengths = [np.inf if age is None else age, *np.diff(grid)]
        if sum(np.diff(grid)[np.array(levels[1:]) != 0]) > own.get("max_total_up", np.inf) + slack:
            return False
        for kind in (float, bool):
            runs = [
                (level, [length for _, length in run])
                for level, run in groupby(
                    zip(map(kind, levels), lengths, strict=True), lambda pair: pair[0]
                )
            ]
            for number, (level, run) in enumerate(runs):
                key = "min_dwell" if kind is float else "min_up" if level else "min_down"
                if number + 1 < len(runs) and sum(run) < own.get(key, 0) - slack:
                    return False
                counts = kind is bool and level and (number or len(run) > 1)
                if counts and sum(filter(np.isfinite, run)) > own.get("max_up", np.inf) + slack:
                    return False
    counted = ("max_switches", "max_total_switches", "dwell_times", "time_constraints")
    return obeys({key: keys[key] for key in counted if key in keys}, times, grid[-1])
