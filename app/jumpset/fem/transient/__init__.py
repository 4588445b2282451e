"""Time-dependent models: the description that a user writes, and its discretization."""
