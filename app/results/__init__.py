"""Series, fields and checkpoints, as files and as values."""
