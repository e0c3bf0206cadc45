"""Why a selection came out as it did: checks on a calibration and a batch, in plain words."""

from ._report import Diagnosis, Finding

__all__ = ["Diagnosis", "Finding"]
