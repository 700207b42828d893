"""Compiled loops. Callers check their arguments: nothing here does."""
