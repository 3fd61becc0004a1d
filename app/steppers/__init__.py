"""Stepping in time: the schemes, their schedule, and whether they suit the model."""
