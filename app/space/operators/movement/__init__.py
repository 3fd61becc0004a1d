"""Diffusion, drift and boundaries, as DOLFINx assembles them."""
