"""Error estimates and adaptivity: dual-weighted residuals, marking, and levels of meshes."""
