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
IDENTITY = np.eye(3)[:, :, None, None]
#: (a × b)ᵢ = Σ CROSS[i, l, k] aₗ bₖ
CROSS = np.cross(np.eye(3)[:, None], np.eye(3))
#: The screen's axes in the picture of the sphere.
VIEW = np.array([[-0.6, 0.8, 0.0], [-0.28, -0.21, 0.937]])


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
        return self._motion(control).gradient.copy()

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
    """The rotations of one pulse. Indices: c, d control; i, k, l space; j isochromat; n step."""

    def __init__(self, problem, control):
        rates = -0.5 * problem.gyro * problem.cells.volumes
        # A step is the Cayley transform of its Gibbs vector, which is affine in the control.
        field = (control @ COILS).T[:, None] + np.outer(UP, problem.offsets)[:, :, None]
        gibbs = rates * np.ascontiguousarray(field)
        scale = 2 / (1 + np.square(gibbs).sum(axis=0))
        skew = np.einsum("ilk,ljn->ikjn", CROSS, gibbs)
        frames = running_products(IDENTITY + scale * (skew + product(skew, skew)))
        self.magnetization = frames[:, 2].T

        # The axis about which each entry of the control turns the state, in the turning frame.
        frames, last = frames[..., :-1], frames[..., -1]
        own_axes = rates * scale * np.einsum("ck,kijn->cijn", COILS, IDENTITY + skew)
        self._axes = product(own_axes, frames)
        targets = np.einsum("kij,jk->ji", last, problem.targets)
        torque = np.cross(targets, UP)
        gradients = np.einsum("cijn,ji->cjn", self._axes, torque)
        self.gradient = gradients.sum(axis=1).T

        # A turn changes the torque at the end, the axes of all later steps, and its own axis.
        self._torque_rates = np.cross(np.cross(targets[:, None], np.eye(3)), UP)
        self._levers = np.einsum(
            "ikj,ckjn->cijn", np.einsum("ilk,jl->ikj", CROSS, torque), self._axes
        )
        torques = rates**2 * np.einsum("kijn,ji->kn", scale * frames, torque)
        coil_rates = rates * scale * np.einsum("dk,kjn->djn", COILS, gibbs)
        self._own = np.cross(COILS[:, None], COILS) @ torques
        self._own -= np.einsum("cjn,djn->cdn", gradients, coil_rates)

    def hessian_action(self, direction):
        direction = np.ascontiguousarray(direction.T)
        turns = np.einsum("cijn,cn->ijn", self._axes, direction)
        so_far = np.cumsum(turns, axis=2)
        torque_change = np.einsum("jki,kj->ij", self._torque_rates, so_far[:, :, -1])
        return (
            np.einsum("cijn,ij->cn", self._axes, torque_change)
            + np.einsum("cijn,ijn->cn", self._levers, so_far - turns)
            + np.einsum("cdn,dn->cn", self._own, direction)
        ).T


def product(left, right):
    return np.einsum("ikjn,kljn->iljn", left, right)


def running_products(steps):
    """I, R₁, R₂R₁, ... by doubling, which needs no loop over time."""
    products = np.empty((*steps.shape[:-1], steps.shape[-1] + 1))
    products[..., :1], products[..., 1:] = IDENTITY, steps
    for shift in 2 ** np.arange(steps.shape[-1].bit_length()):
        products[..., shift:] = product(products[..., shift:], products[..., :-shift])
    return products


def draw_pulse(figure, times, control):
    figure.set_size_inches(9, 3)
    axes = figure.add_subplot(xlabel="time")
    for component, (label, width) in enumerate((("u₁", 2.5), ("u₂", 1.2))):
        heights = np.repeat(control[:, component], 2)
        axes.plot(np.repeat(times, 2)[1:-1], heights, linewidth=width, label=label)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_spins(figure, times, magnetization, problem, most=6):
    """Each shown isochromat over time, and on the sphere as seen from above and in front."""
    shown = np.unique(np.linspace(0, len(problem.offsets) - 1, most).round().astype(int))
    figure.set_size_inches(9, 0.4 + 2.6 * len(shown))
    rows = figure.subplots(len(shown), 2, width_ratios=(2, 1), squeeze=False)
    angles = np.linspace(0, 2 * np.pi, 100)
    equator = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for (course, sphere), spin in zip(rows, shown, strict=True):
        path = magnetization[:, spin]
        course.plot(times, path, label=["M₁", "M₂", "M₃"])
        course.set(xlabel="time", ylabel=f"offset {problem.offsets[spin]:g}", ylim=(-1.1, 1.1))
        course.legend(loc="lower left", ncols=3)
        sphere.plot(*equator.T[:2], color="0.6")
        for turn in range(3):
            sphere.plot(*VIEW @ np.roll(equator, turn, axis=1).T, color="0.8", linewidth=0.7)
        sphere.plot(*VIEW @ path.T, color="0.2")
        sphere.plot(*VIEW @ problem.targets[spin], "o", color="C3", label="target")
        sphere.plot(*VIEW @ path[-1], "x", color="black", label="end")
        sphere.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
        sphere.legend(loc="lower right", fontsize="small")
