"""How the residual, tested with the adjoint, changes with the control."""

import ufl
from ufl.algorithms import expand_derivatives

from jumpset.arrays import Floats
from jumpset.fem.stationary.lagrangian import Lagrangian


class Sensitivity:
    """F_wᵀ p at the present state and adjoint."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self._equation = equation = lagrangian.equation
        y, w, p = equation.state, equation.control, equation.adjoint
        tested = ufl.action(equation.residual, p)
        self._operator = equation.split_by_cells()
        if self._operator is not None:
            # F(y, w) = A(w) y + F(0, w).
            tested = ufl.replace(expand_derivatives(tested), {y: ufl.zero(*y.ufl_shape)})
        self._rest = lagrangian.partial(tested, w, (y, w, p))

    def evaluate(self) -> Floats:
        """The owned entries."""
        rest = self._rest.evaluate().array
        if self._operator is None:
            return rest
        return rest + self._operator.products(self._equation.adjoint, self._equation.state)
