"""A pulse that turns the magnetization of some isochromats to their targets.

Clason, Tameling and Wirth, "Convex relaxation of discrete vector-valued optimization problems",
7.1. The magnetization obeys M′ = M × B with B = gyro · (u₁, −u₂, offset), from M = e₃; the minus
sign is in the authors' program but not in their text. The objective is ½ Σ |M(T) − target|².

Each Crank–Nicolson step is a rotation. Seen from a frame that turns with their running product,
the state and the adjoint stand still, so the exact derivatives of the scheme are running sums.
"""

import numpy as np

import jumpset

#: The directions of the field B that the two components of the control drive.
COILS = np.array([[1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
UP = np.array([0.0, 0.0, 1.0])


def model(cells, offsets=(1.0,), targets=(1.0, 0.0, 0.0), gyro=2.6751):
    """`offsets` has a number for each isochromat; `targets` is one vector, or one for each."""
    if cells.centers.shape[1] != 1:
        raise jumpset.InputError("The pulse lives on a time interval: set mesh.shape = 'interval'.")
    try:
        offsets = np.array(offsets, dtype=float).reshape(-1)
        targets = np.broadcast_to(np.array(targets, dtype=float), (len(offsets), 3))
    except (TypeError, ValueError):
        raise jumpset.InputError(
            "model.offsets must list numbers, and model.targets must be one vector of three "
            "numbers or one such vector for each offset."
        ) from None
    if offsets.size == 0:
        raise jumpset.InputError("model.offsets is empty; list a number for each isochromat.")
    return Bloch(cells, offsets, targets, float(gyro))


class Bloch:
    def __init__(self, cells, offsets, targets, gyro):
        self.cells, self.offsets, self.targets, self.gyro = cells, offsets, targets, gyro
        self.state_dofs = 3 * len(offsets) * len(cells)
        self._latest = None

    def value(self, control):
        return 0.5 * np.square(self._motion(control).magnetization[-1] - self.targets).sum()

    def gradient(self, control):
        return self._motion(control).gradients.sum(axis=1)

    def hessian_action(self, control, direction):
        return self._motion(control).hessian_action(direction)

    def pictures(self, control):
        magnetization = self._motion(control).magnetization
        times = np.append(0.0, np.cumsum(self.cells.volumes))
        return {
            "Pulse": lambda figure: draw_pulse(figure, times, control),
            "Magnetization": lambda figure: draw_spins(figure, times, magnetization, self),
        }

    def _motion(self, control):
        if control.shape[1:] != (2,):
            raise jumpset.InputError(
                "A pulse has two components. Set control.values to pairs of numbers, "
                "or to {name = 'radial', phases = 3}, and method.name to 'multibang'."
            )
        if self._latest is None or not np.array_equal(self._latest[0], control):
            self._latest = control.copy(), Motion(self, control)
        return self._latest[1]


class Motion:
    """The rotations of one pulse. Indices: n step, j isochromat, c and d control, i and k space."""

    def __init__(self, problem, control):
        rates = -0.5 * problem.gyro * problem.cells.volumes[:, None, None]
        # A step is the Cayley transform of its Gibbs vector, which is affine in the control.
        gibbs = rates * ((control @ COILS)[:, None] + np.outer(problem.offsets, UP))
        coils = (rates * COILS)[:, None]
        scale = 2 / (1 + np.square(gibbs).sum(axis=-1))[..., None, None]
        skew = np.cross(np.eye(3), gibbs[:, :, None])
        frames = running_products(np.eye(3) + scale * (skew + skew @ skew))
        self.magnetization = frames[..., 2]
        # The axis about which each entry of the control turns the state, in the turning frame.
        axes = (scale * (coils + coils @ skew)) @ frames[:-1]
        targets = np.einsum("jki,jk->ji", frames[-1], problem.targets)
        torque = np.cross(targets, UP)
        self.gradients = np.einsum("njci,ji->njc", axes, torque)
        # A turn changes the torque at the end, the axes of all later steps, and its own axis.
        self._torque_rates = np.cross(np.cross(targets[:, None], np.eye(3)), UP)
        self._axes, self._levers = (
            np.ascontiguousarray(np.einsum("njci->cjin", vectors))
            for vectors in (axes, np.cross(torque[:, None], axes))
        )
        torques = np.einsum("njki,ji->nk", frames[:-1] * scale, torque)
        twist = np.einsum("ncdk,nk->ncd", np.cross(coils.swapaxes(1, 2), coils), torques)
        stretch = self.gradients[..., None] * (gibbs[:, :, None] @ coils.swapaxes(2, 3))
        self._own = np.ascontiguousarray((twist - (scale * stretch).sum(axis=1)).transpose(1, 2, 0))

    def hessian_action(self, direction):
        direction = np.ascontiguousarray(direction.T)
        turns = np.einsum("cjin,cn->jin", self._axes, direction)
        so_far = np.cumsum(turns, axis=2)
        torque_change = np.einsum("jki,jk->ji", self._torque_rates, so_far[:, :, -1])
        return (
            np.einsum("cjin,ji->cn", self._axes, torque_change)
            + np.einsum("cjin,jin->cn", self._levers, so_far - turns)
            + np.einsum("cdn,dn->cn", self._own, direction)
        ).T


def running_products(steps):
    """I, R₁, R₂R₁, ... by doubling, which needs no loop over time."""
    products = np.concatenate([np.broadcast_to(np.eye(3), steps[:1].shape), steps])
    for power in range(len(steps).bit_length()):
        products[2**power :] = products[2**power :] @ products[: -(2**power)]
    return products


def draw_pulse(figure, times, control):
    figure.set_size_inches(10, 4.2)
    grid = figure.add_gridspec(2, 2, width_ratios=(3, 2))
    for row, label in enumerate(("$u_1$", "$u_2$")):
        axes = figure.add_subplot(grid[row, 0], ylabel=label, xlabel="time" if row else "")
        axes.stairs(control[:, row], times, baseline=None, color=f"C{row}", linewidth=1.5)
    axes = figure.add_subplot(grid[:, 1], projection="3d")
    axes.plot(np.repeat(times, 2)[1:-1], *np.repeat(control, 2, axis=0).T, color="0.2", linewidth=1)
    axes.set(xlabel="time", ylabel="$u_1$", zlabel="$u_2$")
    axes.locator_params(nbins=3)
    axes.set_box_aspect((1.6, 1, 1), zoom=0.9)


def draw_spins(figure, times, magnetization, problem, most=4):
    shown = np.unique(np.linspace(0, len(problem.offsets) - 1, most).round().astype(int))
    figure.set_size_inches(10, 1 + 2.6 * len(shown))
    grid = figure.add_gridspec(len(shown), 2, width_ratios=(3, 2))
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 37), np.linspace(0, np.pi, 19))
    sphere = np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)
    for row, spin in enumerate(shown):
        path = magnetization[:, spin]
        axes = figure.add_subplot(grid[row, 0], xlabel="time", ylim=(-1.1, 1.1))
        axes.plot(times, path, label=["$M_1$", "$M_2$", "$M_3$"])
        axes.set_title(f"offset {problem.offsets[spin]:g}")
        axes.legend(loc="lower left", ncols=3)
        axes = figure.add_subplot(grid[row, 1], projection="3d")
        axes.plot_wireframe(*sphere, rstride=3, cstride=3, color="0.85", linewidth=0.5)
        axes.plot(*path.T, color="0.2")
        axes.plot(*problem.targets[spin], "o", color="C3", label="target")
        axes.plot(*path[-1], "x", color="black", label="end")
        axes.set_box_aspect((1, 1, 1), zoom=1.4)
        axes.set_axis_off()
        axes.legend(loc="lower right")
