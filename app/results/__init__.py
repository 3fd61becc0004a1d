"""What a run leaves behind: series, fields, checkpoints, pictures and the report."""
