"""Calibrated labels and masks for anomalib's models. Loaded only when imported."""

from ._version import check_version

check_version()

from ._post_processor import ConformalPostProcessor  # noqa: E402

__all__ = ["ConformalPostProcessor"]
