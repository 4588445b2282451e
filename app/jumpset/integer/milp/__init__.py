"""One way to solve linear and mixed-integer linear programs, with Gurobi or HiGHS."""

from jumpset.integer.milp.program import Program, Solution
from jumpset.integer.milp.solving import SOLVERS, solve

__all__ = ["SOLVERS", "Program", "Solution", "solve"]
