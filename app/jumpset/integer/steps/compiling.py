"""How the inner loops are compiled."""

from numba import njit

#: For loops that allocate nothing. Counting references to their arrays would cost more than
#: the work itself, and would make them slow to compile.
kernel = njit(cache=True, error_model="numpy", _nrt=False)
