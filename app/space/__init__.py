"""The mesh on its ranks."""
