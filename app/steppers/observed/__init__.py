"""What a run predicts for observations, and its derivatives."""
