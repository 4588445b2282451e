"""Integer subproblems on plain arrays: steps, rounding, switching and the MILP layer."""
