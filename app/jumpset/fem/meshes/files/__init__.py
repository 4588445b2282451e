"""Mesh files: a reader for each format, and the one path from what they hold to a mesh."""
