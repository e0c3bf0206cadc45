"""A stream monitor whose false-alarm bound holds however long the stream is."""

from ._monitor import ExchangeabilityMonitor

__all__ = ["ExchangeabilityMonitor"]
