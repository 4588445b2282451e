"""Operators that act on the vector in each cell by itself."""

import numpy as np
from scipy.sparse import bsr_array, csr_array

from jumpset.arrays import Floats


def apply_blocks(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def block_diagonal(matrices: Floats) -> csr_array:
    """The same operator for flattened vectors, without stored zeros."""
    numbers = np.arange(len(matrices) + 1)
    matrix = csr_array(bsr_array((matrices, numbers[:-1], numbers)), copy=True)
    matrix.eliminate_zeros()
    return matrix
