"""Whole meshes as arrays: built in, from a file, or from an outline."""
