"""Formulas as trees: their values, their limits at zero, and the times at which they jump."""
