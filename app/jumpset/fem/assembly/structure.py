"""What can be proven about a form from its UFL alone."""

import math
from collections.abc import Collection
from functools import cache

import ufl
from ufl import classes as node
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.renumbering import renumber_indices
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    node.Sum,
    node.ListTensor,
    node.Indexed,
    node.ComponentTensor,
    node.IndexSum,
    node.Grad,
    node.Restricted,
    node.Conj,
    node.Real,
    node.Variable,
)


def degree_in(form: ufl.Form | node.Expr, variables: Collection[node.Coefficient]) -> float:
    """An upper bound on the polynomial degree in `variables`; infinite if there is none."""
    expanded = expand_derivatives(form)
    if isinstance(expanded, ufl.Form):
        return max(
            (_degree(part.integrand(), variables) for part in expanded.integrals()), default=0
        )
    return _degree(expanded, variables)


def is_convex(objective: ufl.Form, variables: Collection[node.Coefficient]) -> bool:
    """True if every integrand is a sum of affine terms and squares with nonnegative weights."""

    @cache
    def convex(term: node.Expr) -> bool:
        if degree_in(term, variables) <= 1:
            return True
        if isinstance(term, node.Sum):
            return all(map(convex, term.ufl_operands))
        if isinstance(term, node.Conj | node.Real):
            return convex(term.ufl_operands[0])
        if isinstance(term, node.Power):
            base, exponent = term.ufl_operands
            even = isinstance(exponent, node.ScalarValue) and exponent.value() % 2 == 0
            return even and exponent.value() > 0 and degree_in(base, variables) <= 1
        if isinstance(term, node.Division):
            return convex(term.ufl_operands[0]) and _is_nonnegative(term.ufl_operands[1])
        if isinstance(term, node.Inner | node.Dot):
            factors = list(term.ufl_operands)
        elif isinstance(term, node.Product) and not term.ufl_free_indices:
            factors = [factor for factor in _factors(term) if not _is_nonnegative(factor)]
        else:
            return False
        if len(factors) == 2 and _are_equal(*factors):
            return degree_in(factors[0], variables) <= 1
        return len(factors) == 1 and convex(factors[0])

    return all(convex(part.integrand()) for part in objective.integrals())


def with_fixed_quadrature(form: ufl.Form, highest: int) -> ufl.Form:
    """Give each integral a quadrature degree that its derivatives inherit.

    UFL would choose a rule for each derivative anew, and the gradient would then not be the
    exact derivative of the discrete objective.
    """
    integrals = []
    for part in form.integrals():
        metadata = dict(part.metadata())
        if "quadrature_degree" not in metadata and "quadrature_rule" not in metadata:
            scaled = expand_derivatives(
                part.integrand() * ufl.JacobianDeterminant(part.ufl_domain())
            )
            metadata["quadrature_degree"] = min(highest, estimate_total_polynomial_degree(scaled))
        integrals.append(part.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _degree(expression: node.Expr, variables: Collection[node.Coefficient]) -> float:
    degrees: dict[node.Expr, float] = {}
    for term in unique_post_traversal(expression):
        parts = [degrees[operand] for operand in term.ufl_operands]
        if not parts:
            degree = float(any(term is variable for variable in variables))
        elif max(parts) == 0 or isinstance(term, _LINEAR):
            degree = max(parts)
        elif isinstance(term, node.Product):
            degree = sum(parts)
        elif isinstance(term, node.Division) and parts[1] == 0:
            degree = parts[0]
        elif isinstance(term, node.Conditional) and parts[0] == 0:
            degree = max(parts)
        elif isinstance(term, node.Power) and _is_counting_number(term.ufl_operands[1]):
            degree = parts[0] * term.ufl_operands[1].value()
        else:
            degree = math.inf
        degrees[term] = degree
    return degrees[expression]


def _are_equal(first: node.Expr, second: node.Expr) -> bool:
    """Each subtraction of vectors gets indices of its own, which must not count."""
    return bool(renumber_indices(first) == renumber_indices(second))


def _factors(term: node.Expr) -> list[node.Expr]:
    if isinstance(term, node.Product):
        return [factor for operand in term.ufl_operands for factor in _factors(operand)]
    return [term]


def _is_counting_number(term: node.Expr) -> bool:
    return isinstance(term, node.ScalarValue) and term.value() > 0 and term.value() % 1 == 0


def _is_nonnegative(term: node.Expr) -> bool:
    if isinstance(term, node.Constant) and term.ufl_shape == ():
        return bool(getattr(term, "value", -1) >= 0)
    return isinstance(term, node.ScalarValue) and term.value() >= 0
