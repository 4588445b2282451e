"""Filtered approximation: a signal whose response to a filter follows a target.

Minimize ½ ‖k * w − f‖² on an interval. No finite elements: the model is plain NumPy.
From section 6.1 of Baraldi and Manns, "Domain decomposition for integer optimal control with
total variation regularization", which only cites the kernel. It is
k(t) = −(√2/10) π exp(−a) sin(a) with a = π (t − 1)/√2, for t ≥ 0.
"""

import numpy as np

import jumpset

# The real part of AMPLITUDE exp(RATE t) is an antiderivative of the kernel.
RATE = (-1 + 1j) * np.pi / np.sqrt(2)
AMPLITUDE = (1 - 1j) / 10 * np.exp(-RATE)


class Deconvolution:
    """The response is exact at three Gauss points in each cell.

    The kernel is an exponential, so the effect of all earlier cells is one running sum.
    """

    convex = True

    def __init__(self, cells):
        self.cells = cells
        centers, half = cells.centers[:, 0], cells.volumes / 2
        points, weights = np.polynomial.legendre.leggauss(3)
        self.times = centers + half * points[:, None]
        self.weights = half * weights[:, None]
        self.target = 0.2 * np.cos(2 * np.pi * self.times - 0.25) * np.exp(self.times)
        self.input = np.exp(-RATE * (centers - half)) - np.exp(-RATE * (centers + half))
        self.output = AMPLITUDE * np.exp(RATE * self.times)
        # The running sum holds all of the current cell, so the part still to come is taken out.
        self.to_come = (self.output * np.exp(-RATE * (centers + half)) - AMPLITUDE).real

    def response(self, control):
        return (self.output * np.cumsum(self.input * control)).real + self.to_come * control

    def adjoint(self, misfit):
        weighted = self.weights * misfit
        later = np.cumsum((self.output * weighted).sum(axis=0)[::-1])[::-1]
        return (self.input * later).real + (self.to_come * weighted).sum(axis=0)

    def value(self, control):
        return 0.5 * np.sum(self.weights * (self.response(control) - self.target) ** 2)

    def gradient(self, control):
        return self.adjoint(self.response(control) - self.target)

    def hessian_action(self, control, direction):
        return self.adjoint(self.response(direction))

    def pictures(self, control):
        def draw_control(figure):
            axes = figure.subplots()
            axes.step(self.times[1], control, where="mid")
            axes.set_xlabel("t")

        def draw_response(figure):
            axes = figure.subplots()
            axes.plot(self.times[1], self.target[1], "--", label="target")
            axes.plot(self.times[1], self.response(control)[1], label="response")
            axes.set_xlabel("t")
            axes.legend()

        return {"Control": draw_control, "Response": draw_response}


def model(cells):
    if cells.centers.shape[1] != 1:
        raise jumpset.InputError("deconvolution needs an interval as its mesh.")
    return Deconvolution(cells)
