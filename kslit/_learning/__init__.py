"""Estimators of the interaction profile."""
