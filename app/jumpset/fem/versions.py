"""The versions of the finite-element stack."""

import dolfinx
from mpi4py import MPI
from petsc4py import PETSc

from jumpset.errors import InputError


def stack_versions() -> dict[str, str]:
    if not PETSc.Sys.hasExternalPackage("mumps") or PETSc.ScalarType.__name__ != "float64":
        raise InputError("PETSc must be built with real double precision and with MUMPS.")
    return {
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())) + ", real, with MUMPS",
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split()),
    }
