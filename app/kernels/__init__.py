"""Generated and compiled loops, and their cache."""
