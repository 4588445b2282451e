"""Finite-element functions and meshes as files for ParaView and as pictures for the report."""
