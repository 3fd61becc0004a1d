"""Where to fish and where to close: the map with the largest yield in a steady state."""
