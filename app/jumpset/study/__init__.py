"""A run from start to end: the Python API, the driver, the adaptive loop and sweeps."""
