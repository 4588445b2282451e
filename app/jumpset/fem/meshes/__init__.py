"""State meshes: shapes, file readers, groups, geometry, partition and refinement."""
