"""Meshes, named sides and regions, maps and tables, as plain arrays. Nothing here starts MPI."""
