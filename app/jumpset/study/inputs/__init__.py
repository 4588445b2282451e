"""What a run is given: run files, their checked plan, the model and the start."""
