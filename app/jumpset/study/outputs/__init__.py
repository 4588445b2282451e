"""What a run shows and leaves in its folder: progress, the summary, the report and fields."""
