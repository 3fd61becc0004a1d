"""Operators, PETSc solvers and the time loop. Nothing here knows the files of a run."""
