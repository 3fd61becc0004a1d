"""Runge-Kutta pairs with control of the error."""
