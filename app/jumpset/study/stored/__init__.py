"""The versioned files that later releases must open: results and checkpoints."""
