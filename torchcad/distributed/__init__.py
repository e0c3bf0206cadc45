"""Exact selection over more points than fit in memory or on one machine."""

from ._histogram import RankHistogram
from ._workflow import calibrate, select

__all__ = ["RankHistogram", "calibrate", "select"]
