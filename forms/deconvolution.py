"""Filtered approximation: a signal whose response to a filter follows a target.

Minimize ½ ‖k * w − f‖² on an interval. No finite elements: the model is plain NumPy.
From section 6.1 of Baraldi and Manns, "Domain decomposition for integer optimal control with
total variation regularization", which only cites the kernel. It is
k(t) = −(√2/10) π exp(−a) sin(a) with a = π (t − 1)/√2, for t ≥ 0.
"""

import numpy as np
from scipy import fft

import jumpset


def kernel_integral(lag):
    """An antiderivative of the kernel, which is zero for negative lags."""
    a = np.pi * (np.maximum(lag, 0.0) - 1) / np.sqrt(2)
    return np.exp(-a) * (np.sin(a) + np.cos(a)) / 10


class Deconvolution:
    """The response is exact at three Gauss points in each cell, and found by FFT."""

    convex = True

    def __init__(self, cells):
        self.cells = cells
        count, width = len(cells), cells.volumes[0]
        points, weights = np.polynomial.legendre.leggauss(3)
        self.times = cells.centers[:, 0] + width / 2 * points[:, None]
        self.weights = width / 2 * weights[:, None]
        self.target = 0.2 * np.cos(2 * np.pi * self.times - 0.25) * np.exp(self.times)
        lags = self.times - (cells.centers[0, 0] - width / 2)
        self.padded = fft.next_fast_len(2 * count, real=True)
        self.filter = fft.rfft(kernel_integral(lags) - kernel_integral(lags - width), self.padded)

    def response(self, control):
        spectrum = self.filter * fft.rfft(control, self.padded)
        return fft.irfft(spectrum, self.padded)[:, : len(control)]

    def adjoint(self, misfit):
        spectrum = self.filter.conj() * fft.rfft(self.weights * misfit, self.padded)
        return fft.irfft(spectrum.sum(axis=0), self.padded)[: len(self.cells)]

    def value(self, control):
        return 0.5 * np.sum(self.weights * (self.response(control) - self.target) ** 2)

    def gradient(self, control):
        return self.adjoint(self.response(control) - self.target)

    def hessian_action(self, control, direction):
        return self.adjoint(self.response(direction))

    def pictures(self, control):
        def draw(figure):
            axes = figure.subplots()
            axes.plot(self.times[1], self.target[1], "--", label="target")
            axes.plot(self.times[1], self.response(control)[1], label="response")
            axes.set_xlabel("t")
            axes.legend()

        return {"Response": draw}


def model(cells):
    if cells.centers.shape[1] != 1:
        raise jumpset.InputError("deconvolution needs an interval as its mesh.")
    return Deconvolution(cells)
