"""Monitors of live streams: for incidents, and for lasting change."""

from ._events import EventMonitor
from ._monitor import ExchangeabilityMonitor
from ._paging import Event

__all__ = ["Event", "EventMonitor", "ExchangeabilityMonitor"]
