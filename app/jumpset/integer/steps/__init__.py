"""The solvers behind the trust-region step."""
