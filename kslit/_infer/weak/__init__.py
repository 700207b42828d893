"""Estimating equations from data without links, by the weak form of the dynamics."""
