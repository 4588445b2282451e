"""Half of the MBB beam in plane stress: pressed down above its middle, on a roller at its end."""

from mpi4py import MPI
from ufl import div, dx, grad, inner, sym

import jumpset


def model(mesh, poisson=0.3, void=1e-6, force=1.0):
    length, height = (mesh.comm.allreduce(x.max(initial=0), MPI.MAX) for x in mesh.geometry.x.T[:2])
    load, roller = jumpset.Points(mesh, (0, height)), jumpset.Points(mesh, (length, 0))

    def work(u):
        return -force * u[1] * load

    def residual(u, w, v):
        energy = (1 - poisson) * inner(sym(grad(u)), sym(grad(v))) + poisson * div(u) * div(v)
        return (void + (1 - void) * w) / (1 - poisson**2) * energy * dx - work(v)

    supports = {"left": (0, None), roller: (None, 0)}
    return jumpset.Stationary(mesh, residual, lambda u, w: work(u), supports, shape=(2,))
