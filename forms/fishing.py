"""Fishing that steers prey x and predators y to their balance at (1, 1), in plain NumPy.

Minimize ∫ (x − 1)² + (y − 1)² with x′ = x − xy − a x and y′ = −y + xy − b y. Each component of the
control adds its row of `catches` to (a, b). This is the Lotka–Volterra problem of mintOC.
"""

import numpy as np

import jumpset

LONGEST_STEP = 0.06
# The classical Runge–Kutta scheme: where each stage looks ahead to, and its weight.
AHEAD, WEIGHTS = (0.0, 0.5, 0.5, 1.0), np.array([1, 2, 2, 1]) / 6


class Fishing:
    def __init__(self, cells, initial, catches):
        self.cells, self.initial, self.catches = cells, initial, catches
        self.starts = cells.centers[:, 0] - cells.volumes / 2
        parts = np.ceil(cells.volumes / LONGEST_STEP - 1e-9).clip(1).astype(int)
        self.owners = np.repeat(np.arange(len(cells)), parts)
        self.steps = (cells.volumes / parts)[self.owners]
        self.solved = None

    def on_grid(self, grid):
        """Offering this frees the switching times from the first grid."""
        following = np.arange(1, len(grid) - 1)
        edges = np.column_stack([following - 1, following])
        cells = jumpset.Cells(np.diff(grid), (grid[:-1] + grid[1:]) / 2, edges, np.ones(len(edges)))
        return Fishing(cells, self.initial, self.catches)

    def stages(self, control):
        """The rates of growth and decay in each step, and x and y at its four stages."""
        if control.size != len(self.cells) * len(self.catches):
            raise jumpset.InputError("model.catches needs a row for each component of the values.")
        if self.solved is None or not np.array_equal(control, self.solved[0]):
            a, b = (control.reshape(len(control), -1) @ self.catches)[self.owners].T
            (x, y), stages = self.initial, []
            for h, p, q in zip(
                self.steps.tolist(), (1 - a).tolist(), (1 + b).tolist(), strict=True
            ):
                u1, v1 = h * x * (p - y), h * y * (x - q)
                x2, y2 = x + u1 / 2, y + v1 / 2
                u2, v2 = h * x2 * (p - y2), h * y2 * (x2 - q)
                x3, y3 = x + u2 / 2, y + v2 / 2
                u3, v3 = h * x3 * (p - y3), h * y3 * (x3 - q)
                x4, y4 = x + u3, y + v3
                stages += x, y, x2, y2, x3, y3, x4, y4
                x += (u1 + 2 * (u2 + u3) + h * x4 * (p - y4)) / 6
                y += (v1 + 2 * (v2 + v3) + h * y4 * (x4 - q)) / 6
            self.solved = control.copy(), 1 - a, 1 + b, *np.reshape(stages, (-1, 4, 2)).T
        return self.solved[1:]

    def value(self, control):
        _, _, x, y = self.stages(control)
        return WEIGHTS @ ((x - 1) ** 2 + (y - 1) ** 2) @ self.steps

    def gradient(self, control):
        """The scheme's exact adjoint. All steps are first differentiated at once, by x, y, a, b."""
        p, q, xs, ys = self.stages(control)
        by_x, by_y, by_a, by_b = np.eye(4)[:, :, None]
        du = dv = cost = 0.0
        next_x, next_y = by_x, by_y
        for x, y, ahead, weight in zip(xs, ys, AHEAD, WEIGHTS, strict=True):
            dx, dy = by_x + ahead * du, by_y + ahead * dv
            du = self.steps * (dx * (p - y) - x * (by_a + dy))
            dv = self.steps * (dy * (x - q) + y * (dx - by_b))
            next_x, next_y = next_x + weight * du, next_y + weight * dv
            cost = cost + 2 * weight * self.steps * ((x - 1) * dx + (y - 1) * dy)
        r, s, adjoints = 0.0, 0.0, []
        for cx, cy, xx, xy, yx, yy in np.r_[cost[:2], next_x[:2], next_y[:2]].T[::-1].tolist():
            adjoints += r, s
            r, s = cx + r * xx + s * yx, cy + r * xy + s * yy
        r, s = np.reshape(adjoints, (-1, 2))[::-1].T
        by_rates = [np.bincount(self.owners, row) for row in (cost + r * next_x + s * next_y)[2:]]
        return (self.catches @ by_rates).T.reshape(control.shape)

    def details(self, control):
        on = control.reshape(len(control), -1).T > 0.5
        return {
            "switching_times": [self.starts[row].tolist() for row in np.diff(on, prepend=False)]
        }

    def pictures(self, control):
        _, _, x, y = self.stages(control)
        times = self.starts[0] + self.steps.cumsum() - self.steps

        def draw_schedule(figure):
            axes = figure.subplots()
            axes.step(self.starts, control, where="post")
            axes.set_xlabel("time")

        def draw_state(figure):
            axes = figure.subplots()
            axes.plot(times, x[0], label="prey")
            axes.plot(times, y[0], label="predators")
            axes.set_xlabel("time")
            axes.legend()

        return {"Schedule": draw_schedule, "State": draw_state}


def model(cells, initial=(0.5, 0.7), catches=((0.4, 0.2),)):
    if cells.centers.shape[1] != 1:
        raise jumpset.InputError("fishing needs an interval as its mesh.")
    if np.shape(initial) != (2,) or min(initial) < 0:
        raise jumpset.InputError("model.initial must be [prey, predators], neither negative.")
    if np.ndim(catches) != 2 or np.shape(catches)[1] != 2:
        raise jumpset.InputError("model.catches must list pairs of rates, such as [[0.4, 0.2]].")
    return Fishing(cells, tuple(map(float, initial)), np.array(catches, dtype=float))
