"""A scenario's equations in the weak forms of a scheme: for DOLFINx, and for a reader."""
