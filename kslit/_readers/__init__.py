"""Readers for the files of trackers and simulators. They know nothing of the numerical core."""

from kslit._readers.read import read_tracks

__all__ = ["read_tracks"]
