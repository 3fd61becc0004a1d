"""Steady states as one key changes."""
