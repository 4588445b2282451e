"""Constraints on switches: linear optimization over them, separation and relaxations."""
