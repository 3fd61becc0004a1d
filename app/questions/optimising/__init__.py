"""The problems that `optimise` solves."""
