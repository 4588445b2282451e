"""Users' files that are not meshes: text as people save it, and networks."""
