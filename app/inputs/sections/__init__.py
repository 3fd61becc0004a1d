"""One file for each part of a scenario, which turns its keys into values."""
