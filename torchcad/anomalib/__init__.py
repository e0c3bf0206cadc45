"""Calibrated labels and masks for anomalib's models. Loaded only when imported."""

from importlib.util import find_spec

if find_spec("anomalib") is None:
    raise ImportError("torchcad.anomalib needs anomalib 2.7 or later: pip install anomalib")

from ._post_processor import ConformalPostProcessor

__all__ = ["ConformalPostProcessor"]
