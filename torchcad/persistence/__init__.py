"""Saving detectors to files that load without running code."""

from ._records import load

__all__ = ["load"]
