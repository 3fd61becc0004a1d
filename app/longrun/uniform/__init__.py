"""States that are the same everywhere: the roots of the reactions, and waves on them."""
