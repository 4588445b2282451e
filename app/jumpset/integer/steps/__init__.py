"""The trust-region step: `subproblem` and `knapsack`, and the solvers behind them."""
