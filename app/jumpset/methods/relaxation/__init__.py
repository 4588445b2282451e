"""The continuous relaxation, its lower bound, and the rounding of its solution."""
