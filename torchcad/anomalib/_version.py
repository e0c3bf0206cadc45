"""The check that anomalib is installed, and new enough."""

import re
from importlib import import_module
from importlib.util import find_spec


def check_version() -> None:
    if find_spec("anomalib") is None:
        raise ImportError("torchcad.anomalib needs anomalib 2.7 or later: pip install anomalib")
    version = getattr(import_module("anomalib"), "__version__", "no version")
    if [int(number) for number in re.findall(r"\d+", version)] < [2, 7]:
        raise ImportError(
            f"torchcad.anomalib needs anomalib 2.7 or later, got {version}. An older one leaves "
            "the calibration out of its checkpoints. Run: pip install --upgrade anomalib"
        )
