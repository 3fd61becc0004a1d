"""Linear systems, on PETSc."""
