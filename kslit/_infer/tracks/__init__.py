"""Estimating equations from linked steps."""
