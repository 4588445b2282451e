"""Control meshes over a state mesh: cell graphs, overlays, and the projection between the two."""
