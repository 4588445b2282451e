"""Stationary models: the description that a user writes, and its objective with derivatives."""
