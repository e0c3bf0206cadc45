"""Test martingales: evidence, growing over a stream of p-values, that something has changed."""

from ._base import BettingMartingale, Martingale
from ._results import AlarmConfig, MartingaleState, MartingaleTrace
from ._rules import (
    MixtureMartingale,
    PluginMartingale,
    PowerMartingale,
    SimpleJumperMartingale,
    SimpleMixtureMartingale,
)

__all__ = ["AlarmConfig", "BettingMartingale", "Martingale", "MartingaleState", "MartingaleTrace"]
__all__ += ["MixtureMartingale", "PluginMartingale", "PowerMartingale"]
__all__ += ["SimpleJumperMartingale", "SimpleMixtureMartingale"]
