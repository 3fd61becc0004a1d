"""The long run: where densities end up, and how fast rare species grow there."""
