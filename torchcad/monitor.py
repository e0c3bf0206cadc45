"""Monitors of live streams: for incidents, and for lasting change."""

from .martingales._monitor import ExchangeabilityMonitor
from .series._monitor import EventMonitor
from .series._paging import Event

__all__ = ["Event", "EventMonitor", "ExchangeabilityMonitor"]
