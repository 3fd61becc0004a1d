"""Maps and time tables, from the files that people have."""
