"""Users' files that are not meshes: text as people save it, tables, networks and grids."""
