"""The multibang penalty: the convex envelope of the values' costs, and its proximal map."""
