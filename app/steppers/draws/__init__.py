"""Many draws of the uncertain names: their values, and the course that each one takes."""
