"""Run files, the adaptive loop, checkpoints, results and reports."""
