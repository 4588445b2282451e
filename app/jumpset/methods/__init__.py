"""Optimization methods. They see a problem only through NumPy arrays."""
