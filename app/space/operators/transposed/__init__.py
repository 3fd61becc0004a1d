"""What an adjoint needs of the system: the products of dF/du and dF/dp with a field w."""
