# The DOLFINx wheel loads only in the order that this package keeps.
import jumpset.fem  # noqa: F401
